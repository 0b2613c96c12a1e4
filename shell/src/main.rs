/// Batches are allocated and freed by the million, which takes glibc a seventh of a query's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ballparkdb_shell::run(std::env::args_os()).into()
}
