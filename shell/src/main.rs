fn main() -> std::process::ExitCode {
    ballparkdb_shell::run(std::env::args_os()).into()
}
