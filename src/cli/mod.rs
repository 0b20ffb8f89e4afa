//! The command line: one file for each subcommand. Nothing depends on this module.
//!
//! - Results go to standard output, and logs and errors to standard error.
//! - Flags and JSON keys are a stable interface: add to them, and change none.
//! - Text from clients and files goes through [`printing`].

mod backend;
mod bench;
mod check_board;
mod demo;
mod info;
pub mod plan;
pub mod record;
pub mod report;
mod run;
mod svg;
mod vulkan_run;
mod window;
mod write;

use std::ffi::OsString;
use std::io::IsTerminal as _;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::{CommandFactory as _, Parser as _};
use clap_complete::Shell;
use tracing_subscriber::EnvFilter;

use self::write::{print, save_png, write_out};
use crate::config::ConfigFile;
use crate::server::control::Remote;
use crate::text::printing;

/// A Wayland compositor that lets the display controller do the compositing
#[derive(Debug, clap::Parser)]
#[command(
    version,
    args_conflicts_with_subcommands = true,
    subcommand_value_name = "SUBCOMMAND",
    subcommand_help_heading = "Subcommands"
)]
pub struct Args {
    #[command(subcommand)]
    subcommand: Option<Subcommand>,
    #[command(flatten)]
    run: run::RunArgs,
    /// A program to run as a client. Overplane exits when it does, with its status
    #[arg(last = true)]
    command: Vec<OsString>,
}

#[derive(Debug, clap::Subcommand)]
enum Subcommand {
    /// List displays, modes, planes and their capabilities
    Info {
        #[command(flatten)]
        device: backend::DeviceArgs,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show where each layer of the running compositor is, and why
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Save what the running compositor shows, planes included
    Screenshot {
        #[arg(value_name = "FILE.png")]
        file: PathBuf,
        /// The output's connector, such as HDMI-A-1 [default: the first]
        #[arg(long, value_name = "NAME")]
        output: Option<String>,
    },
    /// Print the settings that a config comes to, or what is wrong with it
    CheckConfig {
        /// [default: ~/.config/overplane/config.toml]
        file: Option<PathBuf>,
    },
    /// Save the running compositor's layers as a scene, without their pixels
    Record(record::RecordArgs),
    /// Test this machine's planes against a reference, and print a report
    CheckBoard(check_board::CheckBoardArgs),
    /// Show the settled plan for a scene on models of display controllers, and check it against requirements
    Plan(plan::PlanArgs),
    /// Measure what plane offload buys, or compare with other compositors
    Bench(bench::BenchArgs),
    /// Play a scene on the compositor, print where its layers went, and save a screenshot
    Demo(demo::DemoArgs),
    /// Run a Vulkan program with VK_KHR_display on every plane
    VulkanRun(vulkan_run::VulkanRunArgs),
    /// Write man pages and shell completions, laid out as in /usr/share
    #[command(hide = true)]
    WriteShare { dir: PathBuf },
}

pub fn main() -> ExitCode {
    let args = Args::parse();
    let filter = EnvFilter::try_from_env("OVERPLANE_LOG").unwrap_or_else(|_| EnvFilter::new("error,overplane=info"));
    let logs = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    logs.with_ansi(std::io::stderr().is_terminal()).without_time().with_target(false).init();
    execute(args).map_or_else(
        |error| {
            eprintln!("overplane: {}", printing::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        },
        ExitCode::from,
    )
}

fn execute(args: Args) -> Result<u8> {
    match args.subcommand {
        None => return run::run(&args.run, &args.command),
        Some(Subcommand::Demo(args)) => return demo::demo(args),
        Some(Subcommand::VulkanRun(args)) => return vulkan_run::vulkan_run(&args),
        Some(Subcommand::Plan(args)) => return plan::plan(&args),
        Some(Subcommand::CheckBoard(args)) => return check_board::check_board(&args),
        Some(Subcommand::Info { device, json }) => info::info(&device, json)?,
        Some(Subcommand::Status { json }) => print(json, &Remote::find()?.status()?, report::status)?,
        Some(Subcommand::Screenshot { file, output }) => save_png(&Remote::find()?.screenshot(output)?, &file)?,
        Some(Subcommand::CheckConfig { file }) => {
            write_out(&toml::to_string(&ConfigFile::new(file.as_deref()).load()?)?)?
        }
        Some(Subcommand::Bench(args)) => bench::bench(&args)?,
        Some(Subcommand::WriteShare { dir }) => {
            write_share(&dir).with_context(|| format!("cannot write in {}", dir.display()))?
        }
        Some(Subcommand::Record(args)) => record::record(&args)?,
    }
    Ok(0)
}

fn write_share(share: &Path) -> std::io::Result<()> {
    let folder = |name: &str| std::fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    for (shell, name) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        clap_complete::generate_to(shell, &mut Args::command(), "overplane", folder(name)?)?;
    }
    clap_mangen::generate_to(Args::command(), folder("man/man1")?)
}
