use robot_broker_plugin::Setup;
use robot_broker_plugin::net::Address;
use schemars::JsonSchema;
use serde::Deserialize;

/// The settings of `web`.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Where the page is served. Beyond loopback, it needs a `token`.
    pub listen: Address,
    /// The secret that every request must carry. Open the page as `/?token=…`.
    pub token: Option<String>,
    /// The names by which browsers reach this machine, beside its addresses and `localhost`.
    pub hosts: Vec<String>,
    /// The speed at full joystick, in m/s.
    pub max_linear: f64,
    /// The rate of turn at full joystick, in rad/s.
    pub max_angular: f64,
}

impl Default for Config {
    fn default() -> Self {
        let listen = std::net::SocketAddr::from(([127, 0, 0, 1], 8717)).into();
        Self { listen, token: None, hosts: Vec::new(), max_linear: 0.5, max_angular: 1.0 }
    }
}

impl Config {
    pub(crate) fn check(&self, setup: &mut Setup) {
        setup.require_positive("max_linear", self.max_linear);
        setup.require_positive("max_angular", self.max_angular);
        let loopback = self.listen.literal().is_some_and(|address| address.ip().is_loopback());
        let help = "use a long random one, such as the output of `openssl rand -hex 16`";
        let fits_a_url = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
        match &self.token {
            None if loopback || self.listen.host() == "localhost" => {}
            None => {
                let message = "the page can drive the robot, so beyond loopback it needs a `token`";
                setup.error("listen", message, help);
            }
            Some(token) if (1..=256).contains(&token.len()) && token.bytes().all(fits_a_url) => {}
            Some(_) => setup.error("token", "a token is 1 to 256 letters, digits or `-._~`", help),
        }
    }
}
