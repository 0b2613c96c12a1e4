//! Checks that each crate depends only on the layers below it.

use std::path::Path;

#[test]
fn each_crate_uses_only_those_that_the_architecture_names() {
    for (folder, allowed) in [
        ("catalog", ""),
        ("sampler", ""),
        ("scheduler", ""),
        ("formats", "-catalog"),
        ("exec", "-catalog -sampler -scheduler"),
        ("remote", "-catalog -exec"),
        ("kernel", "-catalog -exec -formats -remote -sampler -scheduler"),
        ("shell", "kernel -formats"),
        ("bindings/c", "kernel"),
        ("bindings/python", "kernel -shell"),
    ] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(folder).join("Cargo.toml");
        let manifest = std::fs::read_to_string(path).unwrap();
        let used = manifest
            .lines()
            .filter_map(|line| line.strip_prefix("ballparkdb")?.split(['.', ' ']).next());
        let used: Vec<&str> =
            used.map(|suffix| if suffix.is_empty() { "kernel" } else { suffix }).collect();
        assert_eq!(used.join(" "), allowed, "{folder}");
    }
}
