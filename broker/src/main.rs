//! The `broker` program.

fn main() -> std::process::ExitCode {
    robot_broker::cli::main()
}
