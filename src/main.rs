//! Overplane: a small Wayland compositor that lets the display controller do the compositing.
//!
//! `docs/architecture.md` follows one frame through these modules. They reach the screen only through the
//! library's public interface, as any other program would.

mod bench;
mod cli;
mod client;
mod compositor;
mod config;
mod control;
mod frame;
mod launch;
mod mode;
mod nested;
mod printing;
mod reload;
mod render;
mod seat;
mod shell;
#[cfg(test)]
mod tests;
mod text;
mod timers;
mod wayland;

fn main() -> std::process::ExitCode {
    cli::main()
}
