//! The `broker` program.

mod interpose;

fn main() -> std::process::ExitCode {
    interpose::prepare();
    robot_broker::cli::main()
}
