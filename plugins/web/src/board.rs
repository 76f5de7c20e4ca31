//! The first names of the blackboard, asked for while a page is open.

use robot_broker_plugin::messages::blackboard::{List, Listing, Query, Values};
use robot_broker_plugin::{CallId, Context, Input, Message, Output, Setup};
use serde::Serialize;

const MAX_ROWS: u32 = 50;
const MAX_TEXT_CHARS: usize = 300;
/// Values are fetched a few at a time, so that the largest still fit in one reply.
const MAX_FETCHED: usize = 7;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(crate) struct Row {
    name: String,
    rostype: String,
    /// Seconds since 1970.
    time: f64,
    text: String,
    #[serde(skip)]
    stale: bool,
}

pub(crate) struct Board {
    list: Output<List>,
    listing: Input<Listing>,
    get: Output<Query>,
    values: Input<Values>,
    /// The one request that is out. Other instances' replies come on the same routes.
    asked: Option<CallId>,
    rows: Vec<Row>,
    /// The rows, once they have changed.
    pub news: Option<Vec<Row>>,
}

impl Board {
    pub fn new(setup: &mut Setup) -> Self {
        Self {
            list: setup.output("list"),
            listing: setup.input("listing"),
            get: setup.output("get"),
            values: setup.input("values"),
            asked: None,
            rows: Vec::new(),
            news: None,
        }
    }

    pub fn refresh(&mut self, cx: &mut Context) {
        self.asked = Some(cx.new_call());
        cx.publish_call(self.list, self.asked, &List { limit: MAX_ROWS, ..List::default() });
    }

    pub fn on_message(&mut self, cx: &mut Context, message: &Message) {
        if self.asked.take_if(|asked| Some(*asked) == message.call()).is_none() {
            return;
        }
        if let Some(Listing { names, rostypes, times, .. }) = self.listing.read(cx, message) {
            let row = |((name, rostype), time): (
                _,
                robot_broker_plugin::messages::builtin_interfaces::Time,
            )| {
                let time = f64::from(time.sec) + f64::from(time.nanosec) / 1e9;
                let old = self.rows.iter().find(|row| row.name == name);
                let stale = old.is_none_or(|old| old.stale || old.time != time);
                let text = old.map(|old| old.text.clone()).unwrap_or_default();
                Row { name, rostype, time, text, stale }
            };
            self.rows = names.into_iter().zip(rostypes).zip(times).map(row).collect();
        } else if let Some(values) = self.values.read(cx, message) {
            for (name, text) in values.names.iter().zip(&values.msgs) {
                for row in self.rows.iter_mut().filter(|row| row.name == *name) {
                    row.text = text.chars().take(MAX_TEXT_CHARS).collect();
                }
            }
        }
        let stale = self.rows.iter_mut().filter(|row| row.stale).take(MAX_FETCHED);
        let var_names = Vec::from_iter(stale.map(|row| {
            row.stale = false;
            row.name.clone()
        }));
        if var_names.is_empty() {
            self.news = Some(self.rows.clone());
        } else {
            self.asked = Some(cx.new_call());
            cx.publish_call(self.get, self.asked, &Query { var_names });
        }
    }
}
