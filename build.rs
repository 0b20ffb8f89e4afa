//! Compiles the shaders to SPIR-V, so that building needs no shader compiler.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=Cargo.toml");
    #[cfg(feature = "compositor")]
    compile("layer", concat!(include_str!("shaders/layer.wgsl"), include_str!("shaders/color.wgsl")))?;
    Ok(())
}

#[cfg(feature = "compositor")]
fn compile(name: &str, source: &str) -> Result<(), Box<dyn std::error::Error>> {
    use naga::back::spv;
    use naga::valid::{Capabilities, ValidationFlags, Validator};

    let module = naga::front::wgsl::parse_str(source).map_err(|error| error.emit_to_string(source))?;
    let info = Validator::new(ValidationFlags::all(), Capabilities::IMMEDIATES).validate(&module)?;
    // No flags: the shaders are written in Vulkan's coordinates.
    let words =
        spv::write_vec(&module, &info, &spv::Options { flags: spv::WriterFlags::empty(), ..Default::default() }, None)?;
    let bytes: Vec<u8> = words.into_iter().flat_map(u32::to_le_bytes).collect();
    Ok(std::fs::write(format!("{}/{name}.spv", std::env::var("OUT_DIR")?), bytes)?)
}
