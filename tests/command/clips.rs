//! Small films, and the players for them.

use std::fs;

use crate::harness::{Home, Running};

/// Without a hardware decoder, mpv describes its colours only through Vulkan, and that takes Debian 14's Mesa.
pub const HDR_MPV: &str = "debian14 mpv --no-config --really-quiet --fs --osc=no --load-scripts=no --loop \
    --vo=gpu-next --gpu-api=vulkan --gpu-sw --profile=fast --target-colorspace-hint-mode=source";

/// Writes a minute of grey frames. `rate` is a fraction such as `24000:1001`.
pub fn write_clip(home: &Home, name: &str, rate: &str) {
    let mut bytes = format!("YUV4MPEG2 W64 H36 F{rate} Ip A1:1 C420\n").into_bytes();
    for frame in 0..1800 {
        bytes.extend(b"FRAME\n");
        bytes.extend([100 + (frame % 50) as u8; 64 * 36]);
        bytes.extend([128; 64 * 36 / 2]);
    }
    fs::write(home.path(name), bytes).unwrap();
}

/// Encodes a second of HDR10, mastered for 4000 cd/m². All of it is as bright as SDR's white, which is 58% in PQ.
pub fn write_hdr10_clip(running: &Running, name: &str) {
    let picture = "color=size=128x72:rate=24:duration=1,format=yuv420p10le,geq=572:512:512,\
        setparams=color_primaries=bt2020:color_trc=smpte2084:colorspace=bt2020nc:range=tv";
    let metadata =
        "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(40000000,50):max-cll=1500,400";
    let tags = "colorprim=bt2020:transfer=smpte2084:colormatrix=bt2020nc";
    let options = format!("--ovcopts=preset=ultrafast,x265-params=[{metadata}:{tags}:hdr10=1:log-level=error]");
    let source = format!("av://lavfi:{picture}");
    running.client(&["debian14", "mpv", "--no-config", &source, "--ovc=libx265", &options, &format!("--o={name}")]);
}
