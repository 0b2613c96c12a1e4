//! Finds how much memory Linux lets this process use, from which the default memory limit is set.
//!
//! A container or a service is limited by its control group (cgroup), and by every group above that one. Both
//! versions of cgroups are read.

use std::path::{Path, PathBuf};

/// The least of the machine's memory and the limits of the process's cgroups, in bytes. Returns `None` where there is
/// no `/proc/meminfo`, as on systems other than Linux.
pub fn memory() -> Option<usize> {
    memory_under(Path::new("/"))
}

/// Reads the system's files from under `root`, so that tests can supply their own.
fn memory_under(root: &Path) -> Option<usize> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path.strip_prefix("/").ok()?)).ok();
    let number_in = |path: &Path, word: usize| -> Option<usize> {
        read(path)?.split_whitespace().nth(word)?.parse().ok()
    };
    let installed = number_in("/proc/meminfo".as_ref(), 1)?.saturating_mul(1024);
    let groups = read("/proc/self/cgroup".as_ref()).unwrap_or_default();
    let mounts = read("/proc/self/mountinfo".as_ref()).unwrap_or_default();
    let files = mounts.lines().filter_map(|mount| limit_files(mount, &groups)).flatten();
    Some(files.filter_map(|file| number_in(&file, 0)).fold(installed, usize::min))
}

/// Given a line of `mountinfo` that mounts cgroups which can limit memory, returns the files that hold the limits of
/// the process's group and of its ancestors. `groups` is the text of `/proc/self/cgroup`. The formats are in the
/// manual pages proc(5) and cgroups(7).
fn limit_files(mount: &str, groups: &str) -> Option<Vec<PathBuf>> {
    let has_memory = |list: &str| list.split(',').any(|controller| controller == "memory");
    let (place, filesystem) = mount.split_once(" - ")?;
    let [_, _, _, mounted_group, folder, ..] = place.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let (file, is_unified) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("memory.max", true),
        ["cgroup", _, options] if has_memory(options) => ("memory.limit_in_bytes", false),
        _ => return None,
    };
    let own_group = groups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        (if is_unified { controllers.is_empty() } else { has_memory(controllers) }).then_some(group)
    });
    // A container may have mounted only its own part of the hierarchy.
    let below = own_group.and_then(|group| Path::new(group).strip_prefix(mounted_group).ok());
    let ancestors = below.unwrap_or(Path::new("")).ancestors();
    Some(ancestors.map(|group| Path::new(folder).join(group).join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory_with(groups: &str, mount: &str, limits: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        let mounts = format!("22 1 0:5 / /proc rw - proc proc rw\n30 22 0:26 {mount}\n");
        let system = [
            ("proc/meminfo", "MemTotal: 1000 kB\n"),
            ("proc/self/cgroup", groups),
            ("proc/self/mountinfo", &mounts),
        ];
        for (path, text) in system.iter().chain(limits) {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        memory_under(root.path())
    }

    #[test]
    fn the_tightest_of_the_nested_cgroups_holds() {
        let unified = "/ /cg rw shared:4 - cgroup2 cgroup2 rw";
        let limits = [
            ("cg/a/memory.max", "5000\n"),
            ("cg/a/b/memory.max", "max\n"),
            ("cg/a/b/c/memory.max", "7000\n"),
            ("cg/other/memory.max", "10\n"),
        ];
        assert_eq!(memory_with("0::/a/b/c\n", unified, &limits), Some(5000));
        assert_eq!(memory_with("0::/\n", unified, &limits), Some(1_024_000));

        let container = "/docker/1 /cg/memory rw - cgroup cgroup rw,memory";
        let groups = "5:cpu,cpuacct:/x\n4:memory:/docker/1/job\n0::/\n";
        let outer = ("cg/memory/memory.limit_in_bytes", "9000\n");
        let inner = ("cg/memory/job/memory.limit_in_bytes", "3000\n");
        assert_eq!(memory_with(groups, container, &[outer, inner]), Some(3000));
        assert_eq!(memory_with(groups, container, &[outer]), Some(9000));
    }
}
