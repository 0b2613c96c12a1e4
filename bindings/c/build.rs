//! Gives the shared library a soname on Linux.

fn main() {
    // Without a soname, a program that links the library by its path would look for it at that same
    // path when it runs.
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|system| system == "linux") {
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libballpark.so");
    }
    println!("cargo::rerun-if-changed=build.rs");
}
