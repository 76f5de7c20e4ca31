use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};

use robot_broker_abi::safety_ext::Stop;
use robot_broker_abi::{self as abi, host_ext::Endpoint};
use robot_broker_text::Node;

use crate::glue::RawSetup;
use crate::messages::Typed;
use crate::net::{Address, Listener, Protocol, Role};
use crate::{AtStop, BrokerPort, Counter, Input, MessageType, Output, Port, Timer};

/// What [`Plugin::new`](crate::Plugin::new) declares things with.
///
/// A `setting` is a dotted path into the config, such as `devices.base.tx_id` or `inputs.0.name`.
/// The broker uses it to point at the right line of the table.
///
/// ```
/// use robot_broker_plugin::messages::std_msgs::Float64;
/// use robot_broker_plugin::{Plugin, Result, Setup};
///
/// #[derive(serde::Deserialize)]
/// struct Config {
///     joints: Vec<String>,
///     rate_hz: f64,
/// }
///
/// /// Has an input for each joint that the table names.
/// struct Arm;
///
/// impl Plugin for Arm {
///     const NAME: &str = "arm";
///     type Config = Config;
///
///     fn new(config: Config, setup: &mut Setup) -> Result<Self> {
///         setup.require_positive("rate_hz", config.rate_hz);
///         for joint in &config.joints {
///             setup.input::<Float64>(joint);
///         }
///         Ok(Self)
///     }
/// }
///
/// let config = r#"(joints: ["elbow", "wrist"], rate_hz: -5.0)"#;
/// let problems = robot_broker_testing::TestHost::builder::<Arm>(config).problems();
/// assert_eq!(&config[problems[0].span.clone()], "-5.0");
/// ```
pub struct Setup<'a> {
    pub(crate) raw: RawSetup<'a>,
}

impl<'a> Setup<'a> {
    /// The instance's name in the table.
    pub fn instance(&self) -> String {
        self.raw.instance()
    }

    /// Makes a path from the config absolute. Relative ones start at the table's folder.
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.raw.folder().join(path)
    }

    /// Reports a bad setting, which refuses the instance. Go on to report any others.
    pub fn error(&mut self, setting: &str, message: impl AsRef<str>, help: impl AsRef<str>) {
        self.raw.error(self.span(setting), message.as_ref(), help.as_ref());
    }

    /// Declares an input. A port's name has letters, digits, `_` and `-`.
    pub fn input<T: Typed>(&mut self, name: &str) -> Input<T> {
        self.port(name).input()
    }

    /// Declares an output.
    pub fn output<T: Typed>(&mut self, name: &str) -> Output<T> {
        self.port(name).output()
    }

    /// Begins a port that has options, or a type that is known only at run time.
    ///
    /// ```
    /// # use robot_broker_plugin::{Input, Output, Setup, messages::std_msgs::Bool};
    /// # fn declare(setup: &mut Setup) {
    /// let question: Input<Bool> = setup.port("ask").replies_on("answer").input();
    /// let answer: Output<Bool> = setup.port("answer").retained().output();
    /// # }
    /// ```
    pub fn port<'s>(&'s mut self, name: &'s str) -> PortBuilder<'s> {
        PortBuilder { raw: self.raw, name, flags: 0, reply: "", stop: None }
    }

    /// Looks a type up among the shared ones, the table's `schemas` and other instances' ports.
    pub fn find_type(&mut self, name: &str) -> Option<MessageType> {
        let descriptor = self.raw.find_type(name)?.to_vec().into();
        Some(MessageType { name: name.to_owned().into(), descriptor })
    }

    /// As [`Setup::find_type`], for a name from the config. An unknown one is reported.
    pub fn require_type(&mut self, setting: &str, name: &str) -> Option<MessageType> {
        let found = self.find_type(name);
        if found.is_none() {
            let help = "write the full name, as in `geometry_msgs.Twist`; a type of your own needs \
                        its .proto file in the table's `schemas`";
            self.error(setting, format!("there is no message type `{name}`"), help);
        }
        found
    }

    /// Reports a setting, such as a limit or a period, that is not a finite number above 0.
    pub fn require_positive(&mut self, setting: &str, value: impl Into<f64>) {
        let value = value.into();
        if !(value > 0.0 && value.is_finite()) {
            let name = setting.rsplit('.').next().unwrap_or(setting);
            self.error(setting, format!("`{name}` is {value}"), "give a finite number above 0");
        }
    }

    /// Declares a timer. It crosses a swap by its name.
    pub fn timer(&mut self, name: &str) -> Timer {
        Timer(self.raw.declare_timer(name))
    }

    /// Declares a counter for `broker status`. Its total outlives swaps and restarts.
    pub fn counter(&mut self, name: &str) -> Counter {
        Counter(self.raw.declare_counter(name))
    }

    /// Has the broker bind a UDP socket before the start. `note` is for `broker ports`. A multicast
    /// group is joined on every interface, or on the one that an IPv6 address names.
    pub fn udp_listener(
        &mut self,
        setting: &str,
        address: &Address,
        note: &str,
    ) -> Listener<UdpSocket> {
        self.declare(Endpoint::LISTEN | Endpoint::BIND, setting, address, note);
        Listener::new(format!("udp {address}"))
    }

    /// Has the broker bind a TCP listener, with `SO_REUSEADDR`, before the start.
    pub fn tcp_listener(
        &mut self,
        setting: &str,
        address: &Address,
        note: &str,
    ) -> Listener<TcpListener> {
        // The kernel would bind it, and nothing could ever connect.
        let ip = address.literal().map(|address| address.ip().to_canonical());
        if ip.is_some_and(|ip| ip.is_multicast() || ip == Ipv4Addr::BROADCAST) {
            let message = format!("TCP cannot listen on the group address {}", address.host());
            self.error(setting, message, "give an address of this machine, or 0.0.0.0 for all");
        }
        self.declare(Endpoint::TCP | Endpoint::LISTEN | Endpoint::BIND, setting, address, note);
        Listener::new(format!("tcp {address}"))
    }

    /// Tells `broker check` and `broker ports` of an address that the instance uses by itself.
    pub fn endpoint(
        &mut self,
        setting: &str,
        protocol: Protocol,
        role: Role,
        address: &Address,
        note: &str,
    ) {
        self.declare(protocol as u32 | role as u32, setting, address, note);
    }

    fn declare(&mut self, flags: u32, setting: &str, address: &Address, note: &str) {
        self.raw.declare_endpoint(flags, &address.to_string(), note, self.span(setting));
    }

    fn span(&self, setting: &str) -> abi::Span {
        Node::root(&self.raw.config()).find(setting).span().into()
    }
}

/// A port being declared: see [`Setup::port`].
#[must_use]
pub struct PortBuilder<'a> {
    raw: RawSetup<'a>,
    name: &'a str,
    flags: u32,
    reply: &'a str,
    /// Its role in the stop, and the message for that.
    stop: Option<(u32, Vec<u8>)>,
}

impl<'a> PortBuilder<'a> {
    /// For an output: a late subscriber gets its last message at once.
    pub fn retained(self) -> Self {
        Self { flags: self.flags | abi::Port::RETAINED, ..self }
    }

    /// For an input: its messages overtake those waiting on the instance's other inputs. It is meant
    /// for a stop, so `broker pub` may send to it even while the instance is down.
    pub fn urgent(self) -> Self {
        Self { flags: self.flags | abi::Port::URGENT, ..self }
    }

    /// For an input: it takes requests, and the output named `reply` carries the answers.
    pub fn replies_on(self, reply: &'a str) -> Self {
        Self { reply, ..self }
    }

    /// For an input whose messages move something. When the robot's stop is latched it gets what
    /// `at_stop` says, even if it is paused, and then nothing until the release.
    pub fn motion(self, at_stop: AtStop) -> Self {
        let stop = match at_stop {
            AtStop::Zero => (Stop::SEND, Vec::new()),
            AtStop::Hold => (Stop::HOLD, Vec::new()),
            AtStop::Message(payload) => (Stop::SEND, payload),
        };
        Self { stop: Some(stop), ..self }
    }

    /// Makes it another name for one of the broker's own ports. The broker then serves it, whether
    /// or not the instance runs, and the plugin neither reads nor publishes there.
    pub fn stands_for(self, port: BrokerPort) -> Self {
        let role = match port {
            BrokerPort::Stop => Stop::STOP_INPUT,
            BrokerPort::Release => Stop::RELEASE_INPUT,
            BrokerPort::Stopped => Stop::STOPPED_OUTPUT,
        };
        Self { stop: Some((role, Vec::new())), ..self }
    }

    /// Declares it as an input.
    pub fn input<T: Typed>(self) -> Input<T> {
        Input::new(self.add(0, &MessageType::of::<T>()))
    }

    /// Declares it as an output.
    pub fn output<T: Typed>(self) -> Output<T> {
        Output::new(self.add(abi::Port::OUTPUT, &MessageType::of::<T>()))
    }

    /// Declares it as an input of encoded bytes.
    pub fn raw_input(self, message_type: &MessageType) -> Input {
        Input::new(self.add(0, message_type))
    }

    /// Declares it as an output of encoded bytes.
    pub fn raw_output(self, message_type: &MessageType) -> Output {
        Output::new(self.add(abi::Port::OUTPUT, message_type))
    }

    fn add(self, direction: u32, message_type: &MessageType) -> Port {
        let port = self.raw.add_port(self.name, self.flags | direction, message_type, self.reply);
        if let Some((role, message)) = &self.stop {
            self.raw.declare_stop_role(port, *role, message);
        }
        Port(port)
    }
}
