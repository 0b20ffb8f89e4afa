//! The Vulkan loader unloads a layer with its last instance. Rust's standard library registers thread-local destructors
//! in the program's threads, which would then call into unmapped code. So the library is marked as never unloaded.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
