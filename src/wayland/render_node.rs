//! Finds the GPU that clients should draw with, without asking Vulkan: many boards have a GPU for GL alone.

use std::fs;
use std::path::{Path, PathBuf};

/// Drivers that have a render node but cannot render: the virtual GEM device, and Rockchip's neural processor.
const NOT_GPUS: [&str; 2] = ["vgem", "RKNPU"];

/// Kernel drivers for whose GPUs there is a GL driver, but no Vulkan driver.
const WITHOUT_VULKAN: [&str; 3] = ["etnaviv", "lima", "vc4-drm"];

/// The devices of vendors' own kernel drivers, which may have no render node: Arm's, Vivante's, Qualcomm's and NVIDIA's.
const VENDOR_DEVICES: [&str; 4] = ["/dev/mali0", "/dev/galcore", "/dev/kgsl-3d0", "/dev/nvidiactl"];

pub const CLASS: &str = "/sys/class/drm";

/// The `dev_t` of the display device's own render node, or else of the first GPU's. `class` is [`CLASS`].
pub fn for_clients(class: &Path, display_node: Option<u64>) -> Option<u64> {
    let nodes = nodes(class);
    let device = |node: &PathBuf| node.join("device").canonicalize().ok();
    let display = nodes.iter().find(|node| display_node.is_some() && number(node) == display_node).and_then(device);
    number(nodes.iter().filter(|node| is_gpu(node)).min_by_key(|node| device(node) != display)?)
}

/// Whether the machine has a GPU for which there may be a Vulkan driver.
pub fn has_vulkan_gpu() -> bool {
    lists_vulkan_gpu(Path::new(CLASS)) || VENDOR_DEVICES.iter().any(|path| Path::new(path).exists())
}

fn lists_vulkan_gpu(class: &Path) -> bool {
    nodes(class).iter().any(|node| is_gpu(node) && !is_one_of(node, &WITHOUT_VULKAN))
}

fn nodes(class: &Path) -> Vec<PathBuf> {
    let mut nodes: Vec<PathBuf> =
        fs::read_dir(class).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    nodes.sort();
    nodes
}

fn is_gpu(node: &Path) -> bool {
    node.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"renderD")) && !is_one_of(node, &NOT_GPUS)
}

/// Whether the node's device, or its driver, has one of these names.
fn is_one_of(node: &Path, names: &[&str]) -> bool {
    let own = ["device", "device/driver"].map(|link| node.join(link).canonicalize().unwrap_or_default());
    own.iter().any(|own| names.iter().any(|name| own.ends_with(name)))
}

fn number(node: &Path) -> Option<u64> {
    let text = fs::read_to_string(node.join("dev")).ok()?;
    let (major, minor) = text.trim().split_once(':')?;
    Some(rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn clients_get_the_displays_own_gpu_or_else_the_first() {
        let root = tempfile::tempdir().unwrap();
        let class = root.path().join("class");
        let add = |name: &str, minor: u32, device: &str, driver: &str| {
            let [node, device, driver] = [class.join(name), root.path().join(device), root.path().join(driver)];
            for folder in [&node, &device, &driver] {
                fs::create_dir_all(folder).unwrap();
            }
            fs::write(node.join("dev"), format!("226:{minor}\n")).unwrap();
            symlink(&device, node.join("device")).unwrap();
            let _ = symlink(&driver, device.join("driver"));
        };
        add("card0", 0, "display-subsystem", "rockchip-drm");
        add("renderD128", 128, "vgem", "faux_driver");
        add("renderD129", 129, "fde40000.npu", "RKNPU");
        assert_eq!(for_clients(&class, Some(0xe200)), None);
        add("renderD132", 132, "1c40000.gpu", "lima");
        assert_eq!((for_clients(&class, None), lists_vulkan_gpu(&class)), (Some(0xe284), false));
        add("renderD130", 130, "fde60000.gpu", "panfrost");
        assert!(lists_vulkan_gpu(&class));
        add("card1", 1, "0000:01:00.0", "amdgpu");
        add("renderD131", 131, "0000:01:00.0", "amdgpu");
        let found = [Some(0xe200), Some(0xe201), None].map(|display| for_clients(&class, display));
        assert_eq!(found, [Some(0xe282), Some(0xe283), Some(0xe282)]);
    }
}
