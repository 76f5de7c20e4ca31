//! From a DBC file's text to the [`Layout`] of one of its messages.

use std::time::Duration;

use can_dbc::{
    AttributeValue, ByteOrder, Message, MultiplexIndicator, NumericValue, SignalExtendedValueType,
    ValueType,
};
use robot_broker_can::{Frame, Id};
use robot_broker_plugin::text::suggest;

use crate::layout::Layout;
use crate::signal::{Coding, Place, Selector, Signal};

/// The bit of a message's number that marks its ID as extended.
const EXTENDED: u32 = 1 << 31;
/// Of multiplexors within multiplexors.
const MAX_DEPTH: usize = 8;

pub(crate) struct Database {
    text: String,
    dbc: can_dbc::Dbc,
    ignore_ranges: bool,
}

impl Database {
    pub fn parse(bytes: &[u8], ignore_ranges: bool) -> Result<Self, String> {
        let text =
            str::from_utf8(bytes).map(Into::into).ok().or_else(|| can_dbc::decode_cp1252(bytes));
        let text = text.ok_or("it is neither UTF-8 nor Windows-1252")?;
        let text = format!("{}\n", text.trim_start_matches('\u{feff}'));
        let dbc = can_dbc::Dbc::try_from(text.as_str()).map_err(|error| error.to_string())?;
        Ok(Self { text, dbc, ignore_ranges })
    }

    /// An error is what is wrong, and after `; ` what to do.
    pub fn layout(&self, name: &str) -> Result<Layout, String> {
        let all = &self.dbc.messages;
        let message = all.iter().find(|own| own.name == name).ok_or_else(|| {
            format!(
                "the file has no message `{name}`; {}",
                suggest(name, all.iter().map(|own| own.name.as_str()))
            )
        })?;
        let size = usize::try_from(message.size).unwrap_or(usize::MAX);
        if size > Frame::capacity(true) {
            return Err(format!("`{name}` has {size} bytes, and a frame at most 64"));
        }
        let signal = |own: &can_dbc::Signal| {
            self.signal(message, own)
                .map_err(|why| format!("the signal `{}` of `{name}` {why}", own.name))
        };
        let signals: Vec<Signal> = message.signals.iter().map(signal).collect::<Result<_, _>>()?;
        for own in &signals {
            let selectors =
                std::iter::successors(Some(own), |it| Some(&signals[it.selector.as_ref()?.0]));
            if selectors.take(MAX_DEPTH + 1).count() > MAX_DEPTH {
                return Err(format!("the multiplexors of `{}` go round in a circle", own.name));
            }
        }
        let attribute = |name| self.dbc.resolved_message_attribute(message.id, name);
        let fd = match attribute("VFrameFormat") {
            // As Vector's tools number them.
            Some(AttributeValue::Uint(14 | 15)) => true,
            Some(AttributeValue::String(format)) => format.ends_with("_FD"),
            _ => false,
        };
        let cycle = match attribute("GenMsgCycleTime") {
            Some(AttributeValue::Uint(ms)) => *ms,
            Some(AttributeValue::Double(ms)) => *ms as u64,
            _ => 0,
        };
        Ok(Layout {
            id: self.id(name).ok_or(format!("`{name}` has no ID of a CAN frame"))?,
            size,
            fd: fd || size > Frame::capacity(false),
            cycle: (cycle > 0).then(|| Duration::from_millis(cycle)),
            signals,
        })
    }

    /// The parser cuts an ID to 16 bits if the file does not mark it as extended, as many do not.
    fn id(&self, name: &str) -> Option<Id> {
        let number = self.text.lines().find_map(|line| {
            let mut words = line
                .trim_start()
                .strip_prefix("BO_ ")?
                .split([' ', '\t', ':'])
                .filter(|it| !it.is_empty());
            words.next().filter(|_| words.next() == Some(name))?.parse::<u32>().ok()
        })?;
        Id::new(number & !EXTENDED, number & EXTENDED != 0)
    }

    fn signal(&self, message: &Message, own: &can_dbc::Signal) -> Result<Signal, &'static str> {
        let place = Place::new(own.start_bit, own.size, own.byte_order == ByteOrder::BigEndian);
        let place = place.filter(|place| place.bytes.end as u64 <= message.size);
        let place = place.ok_or("does not lie within the message, or has over 64 bits")?;
        let coding =
            match (self.dbc.extended_value_type_for_signal(message.id, &own.name), own.size) {
                (Some(SignalExtendedValueType::IEEEfloat32Bit), 32)
                | (Some(SignalExtendedValueType::IEEEdouble64bit), 64) => Coding::Float,
                (None | Some(SignalExtendedValueType::SignedOrUnsignedInteger), _) => {
                    if own.value_type == ValueType::Signed {
                        Coding::Signed
                    } else {
                        Coding::Unsigned
                    }
                }
                _ => return Err("has another size than its kind of float"),
            };
        let [least, most] = [&own.min, &own.max].map(|bound| match *bound {
            NumericValue::Uint(number) => number as f64,
            NumericValue::Int(number) => number as f64,
            NumericValue::Double(number) => number,
        });
        // The bounds are decimal, and a value at one may be a rounding error beyond it.
        let slack = own.factor.abs() * 1e-6;
        let table = self.dbc.value_descriptions_for_signal(message.id, &own.name);
        let table = table.filter(|_| coding != Coding::Float).unwrap_or_default();
        let mut labels: Vec<_> = table.iter().map(|it| (it.id, it.description.clone())).collect();
        labels.sort_by_key(|(raw, _)| *raw);
        Ok(Signal {
            name: own.name.clone(),
            place,
            coding,
            factor: own.factor,
            offset: own.offset,
            range: (least < most && !self.ignore_ranges).then_some(least - slack..=most + slack),
            labels,
            selector: self.selector(message, own)?,
        })
    }

    fn selector(
        &self,
        message: &Message,
        own: &can_dbc::Signal,
    ) -> Result<Option<Selector>, &'static str> {
        use MultiplexIndicator::{MultiplexedSignal, Multiplexor, MultiplexorAndMultiplexedSignal};
        let (MultiplexedSignal(value) | MultiplexorAndMultiplexedSignal(value)) =
            own.multiplexer_indicator
        else {
            return Ok(None);
        };
        let mut extended = self.dbc.extended_multiplex.iter();
        let (index, values) = match extended
            .find(|it| it.message_id == message.id && it.signal_name == own.name)
        {
            Some(entry) => (
                message
                    .signals
                    .iter()
                    .position(|other| other.name == entry.multiplexor_signal_name),
                entry.mappings.iter().map(|range| range.min_value..=range.max_value).collect(),
            ),
            None => (
                message.signals.iter().position(|other| other.multiplexer_indicator == Multiplexor),
                vec![value..=value],
            ),
        };
        Ok(Some((index.ok_or("has no multiplexor")?, values)))
    }
}
