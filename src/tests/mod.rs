//! The whole compositor in one thread with its clients: on the virtual controller, whose clock the tests set, and
//! in the lab on vkms. Unless a test says otherwise, Vulkan's validation layer is on, and any message fails the test.

mod bad_clients;
#[path = "../../tests/common/board/mod.rs"]
mod board;
mod boards;
mod cadence;
mod cards;
mod check_board;
mod color_reference;
mod colors;
mod commits;
mod config_files;
mod cpu_renderer;
mod dependencies;
mod explicit_sync;
mod fallback;
mod faults;
mod feedback;
mod fixture;
mod formats;
mod frames;
mod hdr;
#[expect(dead_code, reason = "other tests use the rest")]
#[path = "../../tests/common/kernel.rs"]
pub mod kernel;
mod kiosk;
mod lab;
mod late_frames;
mod manual;
mod never_stuck;
mod outputs;
mod pacing;
mod pictures;
mod player;
mod privileges;
mod process;
mod quirks;
mod quotas;
mod random_client;
mod random_requests;
mod recordings;
mod reference;
mod remote;
mod scene_files;
mod screens;
mod shell;
mod shortages;
mod soak;
mod steady_frames;
mod ten_bits;
mod test_client;
mod windows;
mod wire;
