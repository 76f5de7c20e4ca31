use serde::{Deserialize, Serialize};

use crate::{Fault, Format, Frame, HEADER_LEN, Header};

/// The reading of frames on the assumption that a package began at a certain one.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub progress: Progress,
    /// The first header, once it is whole.
    pub header: Option<Header>,
    pub content: Vec<u8>,
    /// Where it began in the device's frames, and how many it has read.
    pub first_frame: u64,
    pub frames: u64,
    /// Whether it ended with a frame that had room for more, as no frame inside a piece has.
    pub ended_short: bool,
    /// Whether it took no more of its last frame than `99 fb`, and left the rest. Then that frame
    /// may be the next package's first, standing in by chance for a lost one.
    pub ended_in_magic: bool,
    head: [u8; HEADER_LEN],
    head_len: usize,
    piece_end: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Progress {
    #[default]
    Reading,
    Whole,
    Failed(Fault),
}

impl Attempt {
    /// Starts afresh, keeping the buffer.
    pub fn reset(&mut self, first_frame: u64) {
        self.content.clear();
        *self = Self { content: std::mem::take(&mut self.content), first_frame, ..Self::default() };
    }

    pub fn is_between_pieces(&self) -> bool {
        self.head_len == 0
    }

    pub fn feed(&mut self, format: &Format, frame: &Frame) {
        if self.progress == Progress::Reading {
            self.frames += 1;
            self.progress = self.read(format, frame).unwrap_or_else(Progress::Failed);
        }
    }

    fn read(&mut self, format: &Format, frame: &Frame) -> Result<Progress, Fault> {
        let mut data = frame.data();
        if self.head_len < HEADER_LEN {
            let (head, rest) = data.split_at(data.len().min(HEADER_LEN - self.head_len));
            self.head[self.head_len..][..head.len()].copy_from_slice(head);
            self.head_len += head.len();
            if self.head_len < HEADER_LEN {
                return Ok(Progress::Reading);
            }
            self.begin_piece(format)?;
            data = rest;
        }
        // Whatever follows the piece in its last frame is padding.
        let (piece, padding) = data.split_at(data.len().min(self.piece_end - self.content.len()));
        self.content.extend_from_slice(piece);
        let Some(header) = self.header.filter(|_| self.content.len() == self.piece_end) else {
            return Ok(Progress::Reading);
        };
        if self.piece_end < header.length.into() {
            self.head_len = 0;
            return Ok(Progress::Reading);
        }
        self.ended_short = frame.data().len() < Frame::capacity(frame.is_fd());
        self.ended_in_magic = !padding.is_empty() && frame.data().len() - padding.len() <= 2;
        if format.crc.of(&self.content) == header.crc {
            Ok(Progress::Whole)
        } else {
            Err(Fault::Crc)
        }
    }

    fn begin_piece(&mut self, format: &Format) -> Result<(), Fault> {
        let found = Header::parse(&self.head).ok_or(Fault::Incomplete)?;
        let index = self.content.len();
        match self.header {
            None if found.index == 0 => self.header = Some(found),
            None => return Err(Fault::StrayPiece),
            Some(first) if found == (Header { index: index as u16, ..first }) => {}
            Some(_) => return Err(Fault::Incomplete),
        }
        self.piece_end = usize::from(found.length).min(index + format.piece_len());
        Ok(())
    }
}
