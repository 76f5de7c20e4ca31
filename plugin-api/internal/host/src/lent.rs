use robot_broker_abi::Bytes;

/// Owns the bytes that a plugin has been given to look at.
#[derive(Default)]
pub(crate) struct Lent(Vec<Vec<u8>>);

impl Lent {
    /// The bytes stay where they are until this is cleared or dropped. A NUL follows them, for C.
    pub fn lend(&mut self, bytes: impl Into<Vec<u8>>) -> Bytes {
        let mut bytes = bytes.into();
        bytes.push(0);
        let lent = Bytes { ptr: bytes.as_ptr(), len: bytes.len() - 1 };
        self.0.push(bytes);
        lent
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
