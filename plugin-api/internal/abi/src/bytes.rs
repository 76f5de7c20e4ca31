use std::borrow::Cow;
use std::ops::Range;

use abi_stable::StableAbi;

/// Borrowed bytes, or UTF-8 text with no terminator. `ptr` may be null when `len` is 0.
#[repr(C)]
#[derive(StableAbi, Clone, Copy, Debug)]
pub struct Bytes {
    /// The first byte.
    pub ptr: *const u8,
    /// The number of bytes.
    pub len: usize,
}

// SAFETY: the bytes are never written through this type, and reading them is `unsafe` anyway.
unsafe impl Sync for Bytes {}

impl Bytes {
    /// No bytes.
    pub const EMPTY: Self = Self::new(&[]);

    /// Points at `bytes`, which must outlive every read.
    #[inline]
    pub const fn new(bytes: &[u8]) -> Self {
        Self { ptr: bytes.as_ptr(), len: bytes.len() }
    }

    /// The bytes.
    ///
    /// # Safety
    /// They must stay readable and unchanged for `'a`.
    #[inline]
    pub unsafe fn as_slice<'a>(self) -> &'a [u8] {
        if self.ptr.is_null() {
            return &[];
        }
        // SAFETY: promised by the caller.
        unsafe { std::slice::from_raw_parts(self.ptr, self.len) }
    }

    /// The bytes as text, with invalid UTF-8 replaced.
    ///
    /// # Safety
    /// As [`Bytes::as_slice`].
    pub unsafe fn as_text<'a>(self) -> Cow<'a, str> {
        // SAFETY: promised by the caller.
        String::from_utf8_lossy(unsafe { self.as_slice() })
    }
}

impl From<&str> for Bytes {
    fn from(text: &str) -> Self {
        Self::new(text.as_bytes())
    }
}

/// Byte offsets into an instance's config. An empty span at 0 means the config as a whole.
#[repr(C)]
#[derive(StableAbi, Clone, Copy, Debug, Default)]
pub struct Span {
    /// The first byte.
    pub start: usize,
    /// One past the last byte.
    pub end: usize,
}

impl From<Range<usize>> for Span {
    fn from(Range { start, end }: Range<usize>) -> Self {
        Self { start, end }
    }
}

impl From<Span> for Range<usize> {
    fn from(span: Span) -> Self {
        span.start..span.end
    }
}
