//! From a line of NMEA 0183 to what it says. No I/O.

use nmea::sentences::rmc::RmcStatusOfFix;
use nmea::sentences::{FixType, GgaData, RmcData};
use nmea::{Error, ParseResult};
use robot_broker_plugin::messages::geometry_msgs::Vector3;
use robot_broker_plugin::messages::sensor_msgs::{NavSatFix, NavSatStatus};

/// In m/s.
const KNOT: f64 = 1852.0 / 3600.0;
/// Values of `NavSatStatus.status`.
pub(crate) const NO_FIX: i32 = -1;
const FIX: i32 = 0;
const SBAS_FIX: i32 = 1;
const GBAS_FIX: i32 = 2;
/// A value of `NavSatFix.position_covariance_type`.
const APPROXIMATED: u32 = 1;

pub(crate) enum Sentence {
    /// Without its header.
    Fix(NavSatFix),
    /// East and north, in m/s.
    Velocity(Vector3),
    /// One of another kind, or one that has no velocity to give.
    Other,
}

pub(crate) enum Fault {
    Checksum,
    Unreadable(&'static str),
}

/// What precedes the last `$` is noise, such as a binary packet between two sentences.
pub(crate) fn parse(line: &[u8], error_m: Option<f64>) -> Result<Sentence, Fault> {
    let start =
        line.iter().rposition(|byte| *byte == b'$').ok_or(Fault::Unreadable("it has no `$`"))?;
    let text = str::from_utf8(&line[start..]).map_err(|_| Fault::Unreadable("it is not text"))?;
    // After two letters for the talker. A `P` begins a maker's own sentence, such as `$PGRMC`.
    if text.starts_with("$P") || !matches!(text.get(3..6), Some("GGA" | "RMC")) {
        return Ok(Sentence::Other);
    }
    match nmea::parse_str(text.trim_end()) {
        Ok(ParseResult::GGA(gga)) => fix(&gga, &text[1..3], error_m).map(Sentence::Fix),
        Ok(ParseResult::RMC(rmc)) => Ok(velocity(&rmc).map_or(Sentence::Other, Sentence::Velocity)),
        Ok(_) => Ok(Sentence::Other),
        Err(Error::ChecksumMismatch { .. }) => Err(Fault::Checksum),
        Err(Error::SentenceLength(_)) => Err(Fault::Unreadable("it is too long")),
        Err(_) if !text.contains('*') => {
            Err(Fault::Unreadable("it has no checksum; the `device` must not take that off"))
        }
        Err(_) => Err(Fault::Unreadable("a field is malformed")),
    }
}

fn fix(gga: &GgaData, talker: &str, error_m: Option<f64>) -> Result<NavSatFix, Fault> {
    let status = match gga.fix_type {
        Some(FixType::Gps | FixType::Pps) => FIX,
        Some(FixType::DGps) => SBAS_FIX,
        Some(FixType::Rtk | FixType::FloatRtk) => GBAS_FIX,
        _ => NO_FIX,
    };
    // `GN` is a mixture that the sentence does not spell out.
    let service = match talker {
        "GP" => 1,
        "GL" => 2,
        "GB" | "BD" => 4,
        "GA" => 8,
        _ => 0,
    };
    let mut fix = NavSatFix {
        status: Some(NavSatStatus { status: NO_FIX, service }),
        latitude: f64::NAN,
        longitude: f64::NAN,
        altitude: f64::NAN,
        ..NavSatFix::default()
    };
    let Some((latitude, longitude)) = gga.latitude.zip(gga.longitude).filter(|_| status != NO_FIX)
    else {
        return Ok(fix);
    };
    if !(latitude.abs() <= 90.0 && longitude.abs() <= 180.0) {
        return Err(Fault::Unreadable("its position is not on the earth"));
    }
    (fix.status, fix.latitude, fix.longitude) =
        (Some(NavSatStatus { status, service }), latitude, longitude);
    // GGA's altitude is above the geoid, and the message's above the ellipsoid.
    if let Some((altitude, geoid)) = finite(gga.altitude).zip(finite(gga.geoid_separation)) {
        fix.altitude = altitude + geoid;
    }
    if let Some((hdop, error_m)) = finite(gga.hdop).filter(|hdop| *hdop > 0.0).zip(error_m) {
        let variance = (hdop * error_m).powi(2);
        fix.position_covariance =
            vec![variance, 0.0, 0.0, 0.0, variance, 0.0, 0.0, 0.0, 4.0 * variance];
        fix.position_covariance_type = APPROXIMATED;
    }
    Ok(fix)
}

/// Receivers leave the course out when they hardly move.
fn velocity(rmc: &RmcData) -> Option<Vector3> {
    let speed = finite(rmc.speed_over_ground)
        .filter(|_| rmc.status_of_fix != RmcStatusOfFix::Invalid)?
        * KNOT;
    let course = finite(rmc.true_course).or((speed == 0.0).then_some(0.0))?;
    let (east, north) = course.to_radians().sin_cos();
    Some(Vector3 { x: speed * east, y: speed * north, z: 0.0 })
}

fn finite(number: Option<f32>) -> Option<f64> {
    number.filter(|number| number.is_finite()).map(f64::from)
}
