//! Generates the shared types.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    robot_broker_build::compile_shared()
}
