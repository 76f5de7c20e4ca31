//! Compiles the messages.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    robot_broker_build::compile(&["proto/diff_drive.proto"])
}
