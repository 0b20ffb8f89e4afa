//! Overplane: a small Wayland compositor that lets the display controller do the compositing.

fn main() -> std::process::ExitCode {
    overplane::internal::main()
}
