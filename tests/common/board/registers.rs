//! Reads what a board's driver has programmed. Offsets, fields and codes are from the drivers' source in Linux 7.3.

use std::os::unix::fs::FileExt as _;

/// One plane as the hardware would scan it out.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Window {
    /// Left, top, width and height on screen.
    pub dst: [u32; 4],
    /// The size of the source.
    pub src: [u32; 2],
    /// Its name in `drm_fourcc.h`, with X for A, as not every chip tells the two apart there.
    pub format: String,
    /// The address of the first sample and the pitch, for each memory plane.
    pub planes: Vec<(u32, u32)>,
    /// The YUV matrix and range.
    pub matrix: Option<&'static str>,
}

const MATRICES: [&str; 6] =
    ["bt601-limited", "bt709-limited", "bt2020-limited", "bt601-full", "bt709-full", "bt2020-full"];

struct Registers(std::fs::File);

/// The planes that are on, of all displays.
pub fn windows() -> Vec<Window> {
    let registers = Registers(std::fs::File::open("/sys/kernel/debug/ramsoc").unwrap());
    match super::board().as_str() {
        "a64" => registers.sun4i(),
        "am62" => registers.tidss(),
        "imx8mp" => registers.lcdif(),
        "rk3568" | "rk3588" => registers.vop2(),
        "rpi3" => registers.vc4(Pi::Three),
        "rpi4" | "rpi4-dual" => registers.vc4(Pi::Four),
        "rpi5" => registers.vc4(Pi::Five),
        other => panic!("the registers of {other} are not known"),
    }
}

fn bits(word: u32, high: u32, low: u32) -> u32 {
    word << (31 - high) >> (31 - high + low)
}

/// The low half, then the high half.
fn halves(word: u32) -> [u32; 2] {
    [word & 0xffff, word >> 16]
}

fn plus_one(size: [u32; 2]) -> [u32; 2] {
    size.map(|side| side + 1)
}

fn rect([x, y]: [u32; 2], [width, height]: [u32; 2]) -> [u32; 4] {
    [x, y, width, height]
}

#[track_caller]
fn name<T: PartialEq + std::fmt::Debug>(code: T, names: &[(T, &'static str)]) -> &'static str {
    names.iter().find(|(known, _)| *known == code).unwrap_or_else(|| panic!("unknown code {code:x?}")).1
}

fn memory_planes(format: &str) -> usize {
    match format {
        "YUV420" | "YVU420" => 3,
        _ if format.starts_with("NV") || format.starts_with("P0") => 2,
        _ => 1,
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Pi {
    Three,
    Four,
    Five,
}

impl Registers {
    fn at(&self, offset: u32) -> u32 {
        let mut bytes = [0; 4];
        self.0.read_exact_at(&mut bytes, offset.into()).unwrap();
        u32::from_le_bytes(bytes)
    }

    /// `mxsfb/lcdif_regs.h`.
    fn lcdif(&self) -> Vec<Window> {
        let (size, control) = (halves(self.at(0x200)), self.at(0x214));
        let code = (bits(control, 27, 24), bits(control, 15, 14));
        let format = name(
            code,
            &[((4, 0), "RGB565"), ((9, 0), "XRGB8888"), ((10, 0), "XBGR8888"), ((7, 2), "YUYV"), ((7, 0), "UYVY")],
        );
        let planes = vec![(self.at(0x20c), self.at(0x208) & 0xffff)];
        let window = Window { dst: rect([0, 0], size), src: size, format: format.into(), planes, matrix: None };
        Vec::from_iter((bits(control, 31, 31) == 1).then_some(window))
    }

    /// `tidss/tidss_dispc_regs.h`. The panel is on the second overlay manager.
    fn tidss(&self) -> Vec<Window> {
        let layers = [0x8020, 0x8024].map(|offset| self.at(offset)).into_iter().filter(|layer| layer & 1 == 1);
        let window = |layer: u32| {
            let is_lite = bits(layer, 4, 1) == 1;
            let at = |offset: u32| self.at(if is_lite { 0x2000 } else { 0x6000 } + offset);
            let codes = [(3, "RGB565"), (7, "XRGB8888"), (8, "XBGR8888"), (0xf, "XBGR2101010")];
            let format = match bits(at(0x20), 6, 1) {
                0x3d => "NV12",
                0x3e => "YUYV",
                0x3f => "UYVY",
                code => name(code & 0x1f, &codes),
            };
            // Rows and columns may be skipped. The increments count from the end of the last sample that was read.
            let (bytes, group) = match format {
                "NV12" => (1, 1),
                "YUYV" | "UYVY" => (2, 4),
                "RGB565" => (2, 2),
                _ => (4, 4),
            };
            let [width, height] = plus_one(halves(at(0x20c)));
            let width = width * (1 + (at(0x210) - 1) / group);
            let mut planes = vec![(at(0x28), (at(0x21c) - 1).wrapping_add(width * bytes))];
            planes.extend((format == "NV12").then(|| (at(0x30), (at(0x248) - 1).wrapping_add(width))));
            let red_from_v = [(409, MATRICES[0]), (459, MATRICES[1]), (358, MATRICES[3]), (402, MATRICES[4])];
            let size = if is_lite { [width, height] } else { plus_one(halves(at(0x220))) };
            Window {
                dst: rect([bits(layer, 17, 6), bits(layer, 30, 19)], size),
                src: [width, height],
                format: format.into(),
                planes,
                matrix: (bits(at(0x20), 9, 9) == 1).then(|| name(bits(at(0x40), 26, 16), &red_from_v)),
            }
        };
        layers.map(window).collect()
    }

    /// `sun4i/sun8i_mixer.h`. Each pipe of the blender is fed by a channel, of which the first is for video.
    fn sun4i(&self) -> Vec<Window> {
        const MIXER: u32 = 0x10_0000;
        let blender = |offset: u32| self.at(MIXER + 0x1000 + offset);
        let window = |pipe: u32| {
            let channel = blender(0x80) >> (4 * pipe) & 0xf;
            let at = |offset: u32| self.at(MIXER + 0x2000 + 0x1000 * channel + offset);
            let is_yuv = channel == 0 && bits(at(0), 15, 15) == 0;
            // The matrix swaps its columns for planar YVU.
            let [control, red_from_first, red_from_second] = [0, 0x14, 0x18].map(|at| self.at(MIXER + 0xa_a050 + at));
            let format = match bits(at(0), 12, 8) {
                10 if is_yuv && red_from_first != 0 => "YVU420",
                code if is_yuv => name(
                    code,
                    &[(0, "YUYV"), (1, "UYVY"), (4, "NV16"), (5, "NV61"), (8, "NV12"), (9, "NV21"), (10, "YUV420")],
                ),
                code => {
                    name(code, &[(0, "XRGB8888"), (1, "XBGR8888"), (4, "XRGB8888"), (5, "XBGR8888"), (10, "RGB565")])
                }
            };
            let addresses = if channel == 0 { 0x18 } else { 0x10 };
            let plane = |index: usize| (at(addresses + 4 * index as u32), at(0xc + 4 * index as u32));
            let red_from_v = [(0x662, MATRICES[0]), (0x72b, MATRICES[1]), (0x59b, MATRICES[3]), (0x64c, MATRICES[4])];
            Window {
                dst: rect(halves(blender(0xc + 0x10 * pipe)), plus_one(halves(blender(0x8 + 0x10 * pipe)))),
                src: plus_one(halves(at(4))),
                format: format.into(),
                planes: (0..memory_planes(format)).map(plane).collect(),
                matrix: (channel == 0 && control & 1 == 1).then(|| name(red_from_first + red_from_second, &red_from_v)),
            }
        };
        (0..4).filter(|pipe| blender(0) >> (8 + pipe) & 1 == 1).map(window).collect()
    }

    /// `rockchip/rockchip_vop2_reg.c`: four cluster windows, which can decode AFBC, and then four others.
    fn vop2(&self) -> Vec<Window> {
        let window = |base: u32| {
            let (at, is_cluster) = (|offset: u32| self.at(base + offset), base < 0x1800);
            let control = at(if is_cluster { 0 } else { 0x10 });
            let (converts, matrix) =
                if is_cluster { (bits(control, 8, 8), bits(control, 11, 10)) } else { (at(0) & 1, bits(at(0), 3, 2)) };
            let (code, swaps_red_and_blue, swaps_chroma) = (bits(control, 5, 1), control >> 14 & 1, control >> 16 & 1);
            let is_afbc = is_cluster && bits(at(0x100), 1, 1) == 1;
            let formats = [
                ((0, 0), "XRGB8888"),
                ((0, 1), "XBGR8888"),
                ((2, 0), "RGB565"),
                ((3, 1), "XBGR2101010"),
                ((4, 0), "NV21"),
                ((4, 1), "NV12"),
                ((5, 0), "NV61"),
                ((5, 1), "NV16"),
                ((6, 1), "NV24"),
                ((8, 1), "UYVY"),
                ((10, 1), "YUYV"),
                ((0x14, 1), "NV15"),
            ];
            (control & 1 == 1).then(|| {
                let first = if is_cluster { 0x10 } else { 0x14 };
                let pitches = halves(at(first + 8)).map(|words| 4 * words);
                let (format, planes) = if is_afbc {
                    // Its pitch is that of the headers, at 16 bytes for 16 pixels.
                    (name(code, &[(4, "YUV420_8BIT")]), vec![(at(0x58), at(0x5c) & 0xffff)])
                } else {
                    let format = name((code, swaps_red_and_blue | swaps_chroma), &formats);
                    (format, [(at(first), pitches[0]), (at(first + 4), pitches[1])][..memory_planes(format)].to_vec())
                };
                Window {
                    dst: rect(halves(at(0x28)), plus_one(halves(at(0x24)))),
                    src: plus_one(halves(at(0x20))),
                    format: format.into(),
                    planes,
                    matrix: (converts == 1)
                        .then(|| [MATRICES[0], MATRICES[1], MATRICES[3], MATRICES[2]][matrix as usize]),
                }
            })
        };
        (0x1000..0x2000).step_by(0x200).filter_map(window).collect()
    }

    /// `vc4/vc4_regs.h`. Each channel that is on has a display list, with an entry for each plane.
    fn vc4(&self, pi: Pi) -> Vec<Window> {
        let mut windows = Vec::new();
        for channel in 0..3 {
            let (control, head, lists) = match pi {
                Pi::Three => (0x40 + 0x10 * channel, 0x20 + 4 * channel, 0x2000),
                Pi::Four => (0x40 + 0x10 * channel, 0x20 + 4 * channel, 0x4000),
                Pi::Five => (0x30 + 0x20 * channel, 0x3c + 0x20 * channel, 0x4000),
            };
            let mut entry = lists + 4 * self.at(head);
            while self.at(control) >> 31 == 1 && self.at(entry) >> 30 == 1 {
                let length = bits(self.at(entry), 29, 24);
                let words: Vec<u32> = (0..length).map(|word| self.at(entry + 4 * word)).collect();
                windows.push(display_list_entry(pi, &words));
                entry += 4 * length;
            }
        }
        windows
    }
}

/// In the order in which `vc4_plane_mode_set` and `vc6_plane_mode_set` write it.
fn display_list_entry(pi: Pi, words: &[u32]) -> Window {
    let mut words = words.iter().copied();
    let mut next = || words.next().unwrap();
    let control = next();
    let (code, order) = (bits(control, if pi == Pi::Three { 3 } else { 4 }, 0), bits(control, 14, 13));
    let format = match (code, order) {
        (7, 3) if pi == Pi::Three => "XRGB8888",
        (7, 2) if pi == Pi::Three => "XBGR8888",
        both => name(
            both,
            &[
                ((4, 2), "RGB565"),
                ((7, 2), "XRGB8888"),
                ((7, 3), "XBGR8888"),
                ((8, 0), "YUV420"),
                ((8, 1), "YVU420"),
                ((9, 0), "NV12"),
                ((9, 1), "NV21"),
                ((11, 0), "NV16"),
                ((11, 1), "NV61"),
                ((12, 0), "NV12"),
                ((16, 3), "XBGR2101010"),
                ((17, 0), "P030"),
            ],
        ),
    };
    let position = match pi {
        Pi::Three => [next(); 2].into_iter().zip([0, 12]).map(|(word, shift)| word >> shift & 0xfff).collect(),
        _ => halves(next()).map(|half| half & 0x1fff).to_vec(),
    };
    let second_control = if pi == Pi::Three { 0 } else { next() };
    let size = |word: u32| match pi {
        Pi::Three => halves(word).map(|half| half & 0xfff),
        Pi::Four => halves(word),
        Pi::Five => plus_one(halves(word)),
    };
    let is_unity = control >> if pi == Pi::Three { 4 } else { 15 } & 1 == 1;
    let scaled = (!is_unity).then(|| size(next()));
    let src = size(next());
    next();

    let count = memory_planes(format);
    let (planes, matrix) = if pi == Pi::Five {
        let planes = (0..count).map(|_| [next(), next(), next()]).map(|[_, address, pitch]| (address, pitch & 0xffff));
        let converts = bits(second_control, 25, 25) == 1;
        (planes.collect(), converts.then(|| MATRICES[bits(second_control, 18, 16) as usize]))
    } else {
        let all: Vec<u32> = (0..3 * count).map(|_| next()).collect();
        let codes = [0x6_6604, 0x7_2e1d, 0x6_b624, 0x5_9dc6, 0x6_4ddb, 0x5_e5e2];
        let matrix =
            (count > 1).then(|| name([next(), next(), next()][2], &Vec::from_iter(codes.into_iter().zip(MATRICES))));
        ((0..count).map(|plane| (all[plane], all[2 * count + plane])).collect(), matrix)
    };
    Window { dst: rect([position[0], position[1]], scaled.unwrap_or(src)), src, format: format.into(), planes, matrix }
}
