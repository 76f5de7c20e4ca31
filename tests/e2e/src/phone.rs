use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::PATIENCE;

/// The Android app, with the joystick and the slider of `config/robot.ron`.
pub struct Phone(TcpStream);

impl Phone {
    /// Opens as the app does: it asks for the inputs, and waits for them.
    pub fn connect(robot: SocketAddr) -> std::io::Result<Self> {
        let mut stream = TcpStream::connect(robot)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(&[2, 0, 0])?;
        let mut header = [0; 3];
        stream.read_exact(&mut header)?;
        stream.read_exact(&mut vec![0; u16::from_be_bytes([header[1], header[2]]).into()])?;
        Ok(Self(stream))
    }

    /// Sends one command. Both values run from -1 to 1.
    pub fn send(&mut self, up: f32, slider: f32) -> std::io::Result<()> {
        let values = [0.0, up, slider].map(f32::to_le_bytes);
        self.0.write_all(&[&[1, 0, 16, 3, 0, 0, 0], values.as_flattened()].concat())
    }
}
