//! The standard plugins' saved state.

use std::time::Duration;

use robot_broker_plugin::{Context, Message, Plugin, Result, Saved, Setup, State};
use robot_broker_testing::{Builder, TestHost};

/// `P`, except that it never starts. A state may name addresses, and nothing may be sent there.
pub struct Unstarted<P>(P);

impl<P: Plugin> Plugin for Unstarted<P> {
    const NAME: &str = P::NAME;
    const EXAMPLE: &str = P::EXAMPLE;
    type Config = P::Config;

    fn new(config: P::Config, setup: &mut Setup) -> Result<Self> {
        P::new(config, setup).map(Self)
    }

    fn restore(&mut self, saved: &Saved) -> Result {
        self.0.restore(saved)
    }

    fn on_message(&mut self, cx: &mut Context, message: &Message) -> Result {
        self.0.on_message(cx, message)
    }

    fn save(&self) -> Option<State> {
        self.0.save()
    }
}

fn example<P: Plugin>() -> Builder {
    TestHost::builder::<P>(P::EXAMPLE)
}

/// The order is that of the samples' first bytes.
const PLUGINS: [fn() -> Builder; 16] = [
    example::<plugin_android_tcp::AndroidTcp>,
    example::<plugin_base_driver::BaseDriver>,
    example::<plugin_basic_modules::BasicModules>,
    example::<Unstarted<plugin_blackboard::Blackboard>>,
    example::<plugin_can_distributor::CanDistributor>,
    example::<Unstarted<plugin_external::External>>,
    example::<plugin_gripper_driver::GripperDriver>,
    example::<Unstarted<plugin_modrob::Modrob>>,
    example::<Unstarted<plugin_modrob_sim::ModrobSim>>,
    example::<plugin_modulo_base::ModuloBase>,
    example::<plugin_moma_sim::MomaSim>,
    example::<plugin_mux::Mux>,
    example::<Unstarted<plugin_ros1::Ros1>>,
    example::<plugin_transform::Transform>,
    example::<plugin_udp_module::UdpModule>,
    example::<Unstarted<plugin_web::Web>>,
];

/// The plugin, the version, whether it is live, and the state. The plugin must refuse it with an
/// error, or run on from it and save again.
pub fn state(bytes: &[u8]) {
    let Some((&[plugin, version, live], state)) = bytes.split_first_chunk() else { return };
    let builder = PLUGINS[usize::from(plugin) % PLUGINS.len()]();
    let with_state = if live % 2 == 1 { Builder::saved } else { Builder::checkpoint };
    match with_state(builder, version.into(), state).start() {
        Ok(mut host) => {
            host.advance(Duration::from_millis(120));
            host.swap().unwrap();
        }
        Err(error) => assert!(!error.to_string().contains("panicked"), "{error}"),
    }
}
