//! The least of a VNC viewer, after RFC 6143: no password, and raw pixels.

use std::io::{Read, Write};
use std::time::Duration;

use super::harness::{Picture, eventually_within};

pub struct Viewer<S> {
    stream: S,
    pub picture: Picture,
}

const DESKTOP_SIZE: i32 = -223;

impl<S: Read + Write> Viewer<S> {
    pub fn new(stream: S) -> Self {
        let mut viewer = Self { stream, picture: Picture { width: 0, pixels: Vec::new() } };
        viewer.read(12);
        viewer.write(b"RFB 003.008\n");
        let count = viewer.number(1);
        assert!(viewer.read(count).contains(&1), "the server wants a password");
        viewer.write(&[1]);
        assert_eq!(viewer.number(4), 0);
        viewer.write(&[1]);
        let [width, height] = [2, 2].map(|bytes| viewer.number(bytes));
        viewer.picture = Picture { width, pixels: vec![[0; 3]; width * height] };
        viewer.read(16);
        let name_length = viewer.number(4);
        viewer.read(name_length);
        // Red, green, blue and an unused byte; and the encodings.
        viewer.write(&[0, 0, 0, 0, 32, 24, 0, 1, 0, 255, 0, 255, 0, 255, 0, 8, 16, 0, 0, 0]);
        viewer.write(&[[2, 0, 0, 2], [0; 4], DESKTOP_SIZE.to_be_bytes()].concat());
        viewer
    }

    /// Takes updates until the picture is right, and leaves a request for the next, as viewers do.
    #[track_caller]
    pub fn await_picture(&mut self, patience: Duration, is_right: impl Fn(&Picture) -> bool) {
        self.request();
        eventually_within(patience, "the picture over VNC", || {
            assert_eq!(self.number(2), 0, "a message that is no update");
            for _ in 0..self.number(2) {
                let [x, y, width, height, encoding] = [2, 2, 2, 2, 4].map(|bytes| self.number(bytes));
                if encoding as i32 == DESKTOP_SIZE {
                    self.picture = Picture { width, pixels: vec![[0; 3]; width * height] };
                    continue;
                }
                for (at, pixel) in self.read(4 * width * height).chunks(4).enumerate() {
                    self.picture.pixels[(y + at / width) * self.picture.width + x + at % width] =
                        [pixel[0], pixel[1], pixel[2]];
                }
            }
            self.request();
            is_right(&self.picture).then_some(())
        });
    }

    pub fn click(&mut self, x: u16, y: u16) {
        for buttons in [0, 1, 0] {
            self.write(&[[5, buttons], x.to_be_bytes(), y.to_be_bytes()].concat());
        }
    }

    pub fn press(&mut self, keysym: u32) {
        for is_down in [1, 0] {
            self.write(&[[4, is_down, 0, 0], keysym.to_be_bytes()].concat());
        }
    }

    fn request(&mut self) {
        let [width, height] = [self.picture.width, self.picture.pixels.len() / self.picture.width];
        self.write(&[[3, 1], [0; 2], [0; 2], (width as u16).to_be_bytes(), (height as u16).to_be_bytes()].concat());
    }

    fn read(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    fn number(&mut self, bytes: usize) -> usize {
        self.read(bytes).into_iter().fold(0, |number, byte| number << 8 | usize::from(byte))
    }

    fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }
}
