//! The loader unloads a layer with its last instance, but the standard library leaves handlers behind in threads.

fn main() {
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
}
