use robot_broker_abi::Bytes;

/// Owns the bytes that a plugin has been given to look at.
#[derive(Default)]
pub(crate) struct HeldBytes(Vec<Vec<u8>>);

impl HeldBytes {
    /// The bytes stay where they are until this is cleared or dropped. A NUL follows them, for C.
    pub fn hold(&mut self, bytes: impl Into<Vec<u8>>) -> Bytes {
        let mut bytes = bytes.into();
        bytes.push(0);
        let held = Bytes { ptr: bytes.as_ptr(), len: bytes.len() - 1 };
        self.0.push(bytes);
        held
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
