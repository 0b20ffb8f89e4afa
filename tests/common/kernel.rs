//! The lab's kernel as a witness: its writeback connector hands back the picture that it has blended.

use std::fs::{self, File};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use drm::buffer::{Buffer as _, DrmFourcc};
use drm::control::atomic::AtomicModeReq;
use drm::control::{AtomicCommitFlags, Device as _, ResourceHandle, connector, property};
use drm::{ClientCapability, Device as _};
use overplane::display::{Device, Fence};

/// The same open file as a `Device`, and so as much the master as it.
pub struct Kernel(pub File);

impl AsFd for Kernel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl drm::Device for Kernel {}
impl drm::control::Device for Kernel {}

pub fn vkms() -> String {
    std::env::var("VKMS").expect("this test runs in the lab: scripts/test lab")
}

impl Kernel {
    pub fn open(path: impl AsRef<Path>) -> (Device, Self) {
        let file = File::options().read(true).write(true).open(path).unwrap();
        (Device::from_fd(file.try_clone().unwrap().into()).unwrap(), Self(file))
    }

    /// Red, green and blue of every pixel of the first CRTC, row by row.
    pub fn picture(&self) -> Vec<[u8; 3]> {
        self.picture_of(0)
    }

    pub fn picture_of(&self, head: usize) -> Vec<[u8; 3]> {
        self.set_client_capability(ClientCapability::WritebackConnectors, true).unwrap();
        let resources = self.resource_handles().unwrap();
        let is_writeback = |&handle: &connector::Handle| {
            self.get_connector(handle, false).unwrap().interface() == connector::Interface::Writeback
        };
        let (writeback, crtc) =
            (resources.connectors().iter().copied().filter(is_writeback).nth(head).unwrap(), resources.crtcs()[head]);
        let (width, height) = self.get_crtc(crtc).unwrap().mode().expect("the display is off").size();
        let mut buffer = self.create_dumb_buffer((width.into(), height.into()), DrmFourcc::Xrgb8888, 32).unwrap();
        let framebuffer = self.add_framebuffer(&buffer, 24, 32).unwrap();

        let mut fence = -1_i32;
        let values = [
            ("CRTC_ID", u32::from(crtc).into()),
            ("WRITEBACK_FB_ID", u32::from(framebuffer).into()),
            ("WRITEBACK_OUT_FENCE_PTR", &raw mut fence as u64),
        ];
        self.set(writeback, &values);
        // SAFETY: The kernel has just written a new descriptor there.
        assert!(Fence::from_sync_file(unsafe { OwnedFd::from_raw_fd(fence) }).wait(std::time::Duration::from_secs(60)));
        self.set(writeback, &[("CRTC_ID", 0)]);

        let pitch = buffer.pitch() as usize;
        let bytes = self.map_dumb_buffer(&mut buffer).unwrap().to_vec();
        self.destroy_framebuffer(framebuffer).unwrap();
        self.destroy_dumb_buffer(buffer).unwrap();
        let rows = bytes.chunks(pitch).take(height.into());
        rows.flat_map(|row| row.chunks(4).take(width.into()).map(|pixel| [pixel[2], pixel[1], pixel[0]])).collect()
    }

    /// How many planes the kernel's own state has on a CRTC.
    pub fn planes_in_use(&self) -> usize {
        self.plane_handles()
            .unwrap()
            .into_iter()
            .filter(|&plane| self.get_plane(plane).unwrap().crtc().is_some())
            .count()
    }

    /// Does as another program might: moves the first connector to the second CRTC, and lets that sleep.
    pub fn move_and_blank(&self) {
        let (resources, mut request) = (self.resource_handles().unwrap(), AtomicModeReq::new());
        let (&[old, new], connector) = (resources.crtcs(), resources.connectors()[0]) else { panic!("not two CRTCs") };
        let mode = self.create_property_blob(&self.get_crtc(old).unwrap().mode().unwrap()).unwrap().into();
        self.add(&mut request, old, &[("ACTIVE", 0), ("MODE_ID", 0)]);
        self.add(&mut request, new, &[("ACTIVE", 0), ("MODE_ID", mode)]);
        self.add(&mut request, connector, &[("CRTC_ID", u32::from(new).into())]);
        self.plane_handles()
            .unwrap()
            .into_iter()
            .for_each(|plane| self.add(&mut request, plane, &[("FB_ID", 0), ("CRTC_ID", 0)]));
        self.atomic_commit(AtomicCommitFlags::ALLOW_MODESET, request).unwrap();
    }

    pub fn set(&self, object: impl ResourceHandle, values: &[(&str, u64)]) {
        let mut request = AtomicModeReq::new();
        self.add(&mut request, object, values);
        self.atomic_commit(AtomicCommitFlags::ALLOW_MODESET, request).unwrap();
    }

    fn add(&self, request: &mut AtomicModeReq, object: impl ResourceHandle, values: &[(&str, u64)]) {
        let properties = self.get_properties(object).unwrap().as_hashmap(self).unwrap();
        for &(name, value) in values {
            request.add_property(object, properties[name].handle(), property::Value::Unknown(value));
        }
    }
}

/// Whether the active console shows text and takes keys.
pub fn console_is_usable() -> bool {
    const KDGETMODE: libc::Ioctl = 0x4b3b;
    const KDGKBMODE: libc::Ioctl = 0x4b44;
    const K_OFF: libc::c_int = 4;
    let (console, mut screen, mut keyboard) = (File::open("/dev/tty0").unwrap(), -1, K_OFF);
    // SAFETY: Each writes one `int`.
    unsafe {
        libc::ioctl(console.as_raw_fd(), KDGETMODE, &mut screen);
        libc::ioctl(console.as_raw_fd(), KDGKBMODE, &mut keyboard);
    }
    screen == 0 && keyboard != K_OFF
}

/// A further vkms device, with two heads that share an overlay.
pub struct TwoHeads {
    pub card: String,
    root: PathBuf,
}

impl TwoHeads {
    /// Its overlay is plane 0. vkms blends in that order, so the overlay is really beneath the primary planes.
    pub fn new(name: &str) -> Self {
        Self::with(name, "1", ["shared", "0", "1"])
    }

    pub fn without_writeback(name: &str) -> Self {
        Self::with(name, "0", ["0", "1", "shared"])
    }

    fn with(name: &str, has_writeback: &str, planes: [&str; 3]) -> Self {
        let root = Path::new("/sys/kernel/config/vkms").join(name);
        let link = |from: &str, list: &str, to: &str| {
            std::os::unix::fs::symlink(root.join(to), root.join(from).join(list).join(to.replace('/', "-"))).unwrap()
        };
        fs::create_dir(&root).unwrap();
        for plane in planes {
            fs::create_dir(root.join("planes").join(plane)).unwrap();
        }
        for head in 0..2 {
            let [plane, crtc, encoder, connector] =
                ["planes", "crtcs", "encoders", "connectors"].map(|kind| format!("{kind}/{head}"));
            [&crtc, &encoder, &connector].into_iter().for_each(|object| fs::create_dir(root.join(object)).unwrap());
            fs::write(root.join(&plane).join("type"), "1").unwrap();
            fs::write(root.join(&crtc).join("writeback"), has_writeback).unwrap();
            [&*plane, "planes/shared", &encoder].into_iter().for_each(|object| link(object, "possible_crtcs", &crtc));
            link(&connector, "possible_encoders", &encoder);
        }
        link("encoders/0", "possible_crtcs", "crtcs/1");
        fs::write(root.join("enabled"), "1").unwrap();
        let nodes = fs::read_dir(format!("/sys/devices/faux/{name}/drm")).unwrap();
        Self {
            card: format!("/dev/dri/{}", nodes.map(|node| node.unwrap().file_name()).min().unwrap().display()),
            root,
        }
    }

    pub fn plug(&self, head: usize, is_connected: bool) {
        fs::write(self.root.join(format!("connectors/{head}/status")), if is_connected { "1" } else { "2" }).unwrap();
    }
}

impl Drop for TwoHeads {
    fn drop(&mut self) {
        fs::write(self.root.join("enabled"), "0").unwrap();
    }
}

/// Makes real `sync_file`s that signal when the test says so.
pub struct Timeline(File);

impl Timeline {
    pub fn new() -> Self {
        Self(File::options().read(true).write(true).open("/sys/kernel/debug/sync/sw_sync").unwrap())
    }

    pub fn sync_file(&self) -> OwnedFd {
        const SW_SYNC_IOC_CREATE_FENCE: libc::Ioctl = 0xc028_5700;
        let mut request = [1, 0, 0, 0, 0, 0, 0, 0, 0, -1];
        // SAFETY: `request` is a `struct sw_sync_create_fence_data`, whose last field receives a new descriptor.
        unsafe {
            assert_eq!(libc::ioctl(self.0.as_raw_fd(), SW_SYNC_IOC_CREATE_FENCE, request.as_mut_ptr()), 0);
            OwnedFd::from_raw_fd(request[9])
        }
    }

    /// Makes it look as if a GPU were still drawing into a dma-buf.
    pub fn hold(&self, dma_buf: BorrowedFd<'_>) {
        const DMA_BUF_IOCTL_IMPORT_SYNC_FILE: libc::Ioctl = 0x4008_6203;
        const WRITE: i32 = 2;
        let sync_file = self.sync_file();
        let request = [WRITE, sync_file.as_raw_fd()];
        // SAFETY: `request` is a `struct dma_buf_import_sync_file`.
        assert_eq!(unsafe { libc::ioctl(dma_buf.as_raw_fd(), DMA_BUF_IOCTL_IMPORT_SYNC_FILE, &request) }, 0);
    }

    pub fn advance(&self) {
        const SW_SYNC_IOC_INC: libc::Ioctl = 0x4004_5701;
        // SAFETY: This ioctl reads one `u32`.
        assert_eq!(unsafe { libc::ioctl(self.0.as_raw_fd(), SW_SYNC_IOC_INC, &1_u32) }, 0);
    }
}
