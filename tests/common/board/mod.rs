//! A board of the lab as a witness. Nothing is scanned out there, so the evidence is the registers that its driver
//! writes, and the kernel's log.

mod registers;

use std::fs::File;
use std::io::{Read as _, Seek as _, SeekFrom};
use std::os::unix::fs::OpenOptionsExt as _;

pub use self::registers::{Window, windows};

pub const CARD: &str = "/dev/dri/card0";

pub fn board() -> String {
    std::env::var("BOARD").expect("this test runs on a board of the lab: scripts/test boards")
}

/// Fails the test if the kernel logs a warning or an error while this lives.
pub struct SilentKernel(File);

impl SilentKernel {
    pub fn new() -> Self {
        let mut log = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/kmsg").unwrap();
        log.seek(SeekFrom::End(0)).unwrap();
        Self(log)
    }

    fn complaints(&mut self) -> Vec<String> {
        let (mut record, mut complaints) = ([0; 8192], Vec::new());
        loop {
            let length = match self.0.read(&mut record) {
                Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => return complaints,
                length => length.unwrap(),
            };
            let record = String::from_utf8_lossy(&record[..length]);
            let level: u32 = record.split(',').next().unwrap().parse().unwrap();
            // In RAM, the bit that tidss writes to clear an underflow reads back as one.
            if level <= 4 && !record.contains("underflow") {
                complaints.push(record.into_owned());
            }
        }
    }
}

impl Drop for SilentKernel {
    fn drop(&mut self) {
        let complaints = self.complaints().concat();
        assert!(complaints.is_empty() || std::thread::panicking(), "the kernel complained:\n{complaints}");
    }
}
