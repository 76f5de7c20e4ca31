//! ROS 2 holds the same values as ROS 1, in CDR. These types present a message's ROS 1 bytes to a
//! CDR serialiser as one flat run of values, and leave alignment and byte order to it.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use robot_broker_plugin::MAX_MESSAGE_BYTES;
use serde::de::{self, DeserializeSeed, SeqAccess, Visitor};
use serde::ser::{self, Serialize, SerializeTuple};

use crate::spec::{Builtin, Count, HEADER, Kind, Spec};

/// A message as [`Codec::to_ros`](crate::Codec::to_ros) writes it, to be serialised as CDR.
#[derive(Clone, Debug)]
pub struct ToCdr(pub Arc<Spec>, pub Vec<u8>);

/// Reads CDR into the bytes that [`Codec::to_protobuf`](crate::Codec::to_protobuf) takes.
#[derive(Clone, Debug)]
pub struct FromCdr(pub Arc<Spec>);

/// Carries values from one form to the other.
trait Carrier {
    type Error;
    /// Carries a number of `size` bytes, and returns it.
    fn number(&mut self, size: usize) -> Result<u64, Self::Error>;
    fn string(&mut self) -> Result<(), Self::Error>;
    /// A header's `seq`, which only ROS 1 has.
    fn seq(&mut self) -> Result<(), Self::Error>;
    /// The byte that stands in an empty message, which only ROS 2 has.
    fn filler(&mut self) -> Result<(), Self::Error>;
}

fn carry<C: Carrier>(spec: &Spec, carrier: &mut C) -> Result<(), C::Error> {
    if spec.fields.is_empty() {
        return carrier.filler();
    }
    for field in &spec.fields {
        let count = match field.count {
            _ if spec.name == HEADER && field.name == "seq" => carrier.seq().map(|()| 0)?,
            Count::One => 1,
            Count::Fixed(count) => count as u64,
            Count::Variable => carrier.number(4)?,
        };
        for _ in 0..count {
            match &field.kind {
                Kind::Message(inner) => carry(inner, carrier)?,
                Kind::Builtin(_, Builtin::String) => carrier.string()?,
                Kind::Builtin(_, Builtin::Bool) => _ = carrier.number(1)?,
                Kind::Builtin(_, Builtin::Time | Builtin::Duration) => {
                    _ = (carrier.number(4)?, carrier.number(4)?)
                }
                Kind::Builtin(
                    _,
                    Builtin::Signed(size) | Builtin::Unsigned(size) | Builtin::Float(size),
                ) => {
                    carrier.number(*size)?;
                }
            }
        }
    }
    Ok(())
}

struct Writing<'a, T>(&'a [u8], T);

impl<'a, T: SerializeTuple> Writing<'a, T> {
    fn take(&mut self, size: usize) -> Result<&'a [u8], T::Error> {
        self.0.split_off(..size).ok_or_else(|| ser::Error::custom("the message ends too soon"))
    }

    fn take_number(&mut self, size: usize) -> Result<u64, T::Error> {
        Ok(self.take(size)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }
}

impl<T: SerializeTuple> Carrier for Writing<'_, T> {
    type Error = T::Error;

    fn number(&mut self, size: usize) -> Result<u64, T::Error> {
        let number = self.take_number(size)?;
        match size {
            1 => self.1.serialize_element(&(number as u8))?,
            2 => self.1.serialize_element(&(number as u16))?,
            4 => self.1.serialize_element(&(number as u32))?,
            _ => self.1.serialize_element(&number)?,
        }
        Ok(number)
    }

    fn string(&mut self) -> Result<(), T::Error> {
        let length = self.take_number(4)?;
        let text = String::from_utf8_lossy(self.take(length as usize)?);
        self.1.serialize_element(&*text)
    }

    fn seq(&mut self) -> Result<(), T::Error> {
        self.take(4).map(drop)
    }

    fn filler(&mut self) -> Result<(), T::Error> {
        self.1.serialize_element(&0_u8)
    }
}

impl Serialize for ToCdr {
    fn serialize<S: ser::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut writing = Writing(&self.1, serializer.serialize_tuple(usize::MAX)?);
        carry(&self.0, &mut writing)?;
        writing.1.end()
    }
}

struct Reading<'de, A>(A, Vec<u8>, PhantomData<&'de ()>);

impl<'de, A: SeqAccess<'de>> Reading<'de, A> {
    fn next<T: de::Deserialize<'de>>(&mut self) -> Result<T, A::Error> {
        if self.1.len() > MAX_MESSAGE_BYTES {
            return Err(de::Error::custom("the message is beyond the broker's limit"));
        }
        self.0.next_element()?.ok_or_else(|| de::Error::custom("the message ends too soon"))
    }
}

impl<'de, A: SeqAccess<'de>> Carrier for Reading<'de, A> {
    type Error = A::Error;

    fn number(&mut self, size: usize) -> Result<u64, A::Error> {
        let number: u64 = match size {
            1 => self.next::<u8>()?.into(),
            2 => self.next::<u16>()?.into(),
            4 => self.next::<u32>()?.into(),
            _ => self.next()?,
        };
        self.1.extend_from_slice(&number.to_le_bytes()[..size]);
        Ok(number)
    }

    fn string(&mut self) -> Result<(), A::Error> {
        let text: String = self.next()?;
        self.1.extend((text.len() as u32).to_le_bytes().into_iter().chain(text.bytes()));
        Ok(())
    }

    fn seq(&mut self) -> Result<(), A::Error> {
        self.1.extend([0; 4]);
        Ok(())
    }

    fn filler(&mut self) -> Result<(), A::Error> {
        self.next::<u8>().map(drop)
    }
}

impl<'de> DeserializeSeed<'de> for FromCdr {
    type Value = Vec<u8>;

    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<Vec<u8>, D::Error> {
        deserializer.deserialize_tuple(usize::MAX, self)
    }
}

impl<'de> Visitor<'de> for FromCdr {
    type Value = Vec<u8>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.name)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, values: A) -> Result<Vec<u8>, A::Error> {
        let mut reading = Reading(values, Vec::new(), PhantomData);
        carry(&self.0, &mut reading).map(|()| reading.1)
    }
}
