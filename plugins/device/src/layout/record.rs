//! What both kinds of layout have in common: a tree of named fields over a flat list of values.

use std::ops::Range;

/// The type of a value on the wire. Sizes are in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Bool,
    Integer { signed: bool, size: usize },
    Float { size: usize },
    Text,
    Bytes,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Datum {
    Integer(i128),
    Float(f64),
    /// A part of [`Record::bytes`].
    Bytes(Range<usize>),
}

/// The values of one frame, one for each [`Leaf`]. It is reused, so that frames allocate nothing.
#[derive(Debug, Default)]
pub(crate) struct Record {
    pub(super) data: Vec<Datum>,
    pub(super) bytes: Vec<u8>,
}

/// One value of a layout. Each element of an array is one, and all have the same path.
#[derive(Debug)]
pub(super) struct Leaf {
    /// Such as `pose.x`.
    pub path: String,
    pub kind: Kind,
    /// The factor and the offset.
    pub scale: Option<(f64, f64)>,
    /// Whether the message leaves it out.
    pub hidden: bool,
}

#[derive(Debug)]
pub(super) struct Field {
    pub name: String,
    pub repeated: bool,
    /// One, unless it is repeated.
    pub items: Vec<Item>,
}

#[derive(Debug)]
pub(super) enum Item {
    /// The index of a leaf.
    Leaf(usize),
    Group(Vec<Field>),
}

impl Leaf {
    pub fn new(path: String, kind: Kind) -> Self {
        Self { path, kind, scale: None, hidden: false }
    }

    pub fn zero(&self) -> Datum {
        if self.kind.is_number() { Datum::Integer(0) } else { Datum::Bytes(0..0) }
    }
}

impl Kind {
    pub fn is_number(self) -> bool {
        !matches!(self, Self::Text | Self::Bytes)
    }
}

impl Datum {
    /// Rounded. `None` unless it fits `size` bytes.
    #[inline]
    pub fn integer(&self, signed: bool, size: usize) -> Option<i128> {
        let number = match *self {
            Self::Integer(number) => number,
            Self::Float(number) if number.is_finite() => number.round() as i128,
            _ => return None,
        };
        let least = if signed { -1 << (8 * size - 1) } else { 0 };
        (least..least + (1 << (8 * size))).contains(&number).then_some(number)
    }

    /// `None` if it would turn infinite in `size` bytes.
    #[inline]
    pub fn float(&self, size: usize) -> Option<f64> {
        let number = match *self {
            Self::Integer(number) => number as f64,
            Self::Float(number) => number,
            Self::Bytes(_) => return None,
        };
        (size == 8 || (number as f32).is_finite() == number.is_finite()).then_some(number)
    }

    pub fn boolean(&self) -> Option<bool> {
        self.integer(false, 1).filter(|number| *number <= 1).map(|number| number == 1)
    }
}

impl Record {
    pub(super) fn clear(&mut self) {
        self.data.clear();
        self.bytes.clear();
    }

    pub(super) fn store(&mut self, bytes: &[u8]) -> Datum {
        self.bytes.extend_from_slice(bytes);
        Datum::Bytes(self.bytes.len() - bytes.len()..self.bytes.len())
    }

    pub(super) fn bytes_of(&self, leaf: usize) -> Option<&[u8]> {
        if let Datum::Bytes(range) = &self.data[leaf] {
            self.bytes.get(range.clone())
        } else {
            None
        }
    }
}

/// Removes the hidden leaves from the tree, and the groups that this empties.
pub(super) fn prune(fields: &mut Vec<Field>, leaves: &[Leaf]) {
    fields.retain_mut(|field| {
        field.items.retain_mut(|item| match item {
            Item::Leaf(leaf) => !leaves[*leaf].hidden,
            Item::Group(inner) => {
                prune(inner, leaves);
                !inner.is_empty()
            }
        });
        !field.items.is_empty()
    });
}

pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}
