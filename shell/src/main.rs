//! The `ballpark` executable, which installs the allocator and calls the shell library.

#[global_allocator]
static ALLOCATOR: ballparkdb_shell::Allocator = ballparkdb_shell::Allocator;

fn main() -> std::process::ExitCode {
    ballparkdb_shell::run(std::env::args_os()).into()
}
