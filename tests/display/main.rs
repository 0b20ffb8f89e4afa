//! The display stack against its specification. `docs/conformance.md` says which test shows what.
//!
//! The suite runs on the virtual controller and, in the lab, on vkms.

#[allow(dead_code, unused_imports, reason = "other tests use the rest")]
#[path = "../common/board/mod.rs"]
mod board;
mod boards;
mod comparison;
#[expect(dead_code, reason = "other tests use the rest")]
#[path = "../common/kernel.rs"]
mod kernel;
mod kms_only;
mod model;
mod rig;
mod simulated_only;
mod suite;

macro_rules! on_every_backend {
    ($($file:ident: $($test:ident)+;)+) => {
        mod generic {
            $($(#[test] fn $test() { crate::suite::$file::$test(&crate::rig::Rig::simulated("generic")) })+)+
        }
        mod vkms_profile {
            $($(#[test] fn $test() { crate::suite::$file::$test(&crate::rig::Rig::simulated("vkms")) })+)+
        }
        mod kms {
            $($(#[test] #[ignore = "needs the lab"] fn $test() { crate::suite::$file::$test(&crate::rig::Rig::kms()) })+)+
        }
    };
}

on_every_backend! {
    displays:
        a_display_has_properties_modes_and_a_plane
        a_custom_mode_lights_the_display
        bad_modes_are_refused
        release_turns_the_display_off
        power_off_keeps_the_picture_for_power_on
        first_pixel_out_follows_the_vblank_counter;
    planes:
        planes_report_their_display_and_stack_index
        capabilities_are_ordered_and_hold_at_their_limits
        every_advertised_alpha_mode_blends_and_no_other_is_taken
        every_advertised_transform_turns_the_picture
        surfaces_are_checked
        creating_a_surface_changes_nothing
        several_planes_change_in_one_flip
        a_refused_present_leaves_the_screen_as_it_was
        a_present_waits_for_its_in_fence_and_signals_its_out_fence;
    swapchains:
        fifo_shows_every_image_in_turn
        mailbox_shows_the_newest
        immediate_is_offered_only_with_async_flips
        fifo_relaxed_tears_only_when_late
        an_image_on_screen_is_not_handed_out
        two_swapchains_share_each_flip
        present_modes_are_checked
        mailbox_to_fifo_replaces_the_pending_image
        fifo_to_mailbox_drains_the_queue_first
        fifo_and_relaxed_share_one_queue
        shared_modes_switch_on_one_image
        gpu_images_can_be_shown;
    formats:
        a_second_format_shares_the_primarys_memory
        dropping_the_chain_restores_the_standard_picture
        a_primary_that_was_drawn_over_comes_back_black
        ten_bits_work_or_are_clearly_refused;
}

#[test]
fn the_conformance_page_names_only_tests_that_exist() {
    let files =
        ["main", "boards", "kms_only", "simulated_only", "model"].map(|file| format!("tests/display/{file}.rs"));
    let more =
        ["tests/command/lab.rs", "src/tests/ten_bits.rs", "src/display/mode.rs", "src/display/backend/kms/replies.rs"];
    let read = |file: &str| std::fs::read_to_string(format!("{}/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let sources: String = files.iter().map(String::as_str).chain(more).map(read).collect();
    let words: Vec<&str> = sources.split(|letter: char| !letter.is_alphanumeric() && letter != '_').collect();
    let page = read("docs/conformance.md");
    let cited = page
        .lines()
        .filter_map(|row| row.strip_suffix('|')?.rsplit('|').next())
        .flat_map(|cell| cell.split('`').skip(1).step_by(2));
    assert!(cited.inspect(|test| assert!(words.contains(test), "{test}")).count() > 50);
}
