//! Which types exist, and whether a value fits its type.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use crate::messages::{Typed, std_msgs};
use crate::reflect::prost_reflect::{DescriptorPool, MessageDescriptor};
use crate::text::nearest;
use crate::{MessageType, Setup};

/// The messages of the common ROS 1 packages. Not all are shared types, but all may be values.
const STOCK: [(&str, &str); 4] = [
    (
        "std_msgs",
        "Bool Byte ByteMultiArray Char ColorRGBA Duration Empty Float32 Float32MultiArray Float64 \
         Float64MultiArray Header Int16 Int16MultiArray Int32 Int32MultiArray Int64 \
         Int64MultiArray Int8 Int8MultiArray MultiArrayDimension MultiArrayLayout String Time \
         UInt16 UInt16MultiArray UInt32 UInt32MultiArray UInt64 UInt64MultiArray UInt8 \
         UInt8MultiArray",
    ),
    (
        "geometry_msgs",
        "Accel AccelStamped AccelWithCovariance AccelWithCovarianceStamped Inertia InertiaStamped \
         Point Point32 PointStamped Polygon PolygonStamped Pose Pose2D PoseArray PoseStamped \
         PoseWithCovariance PoseWithCovarianceStamped Quaternion QuaternionStamped Transform \
         TransformStamped Twist TwistStamped TwistWithCovariance TwistWithCovarianceStamped \
         Vector3 Vector3Stamped Wrench WrenchStamped",
    ),
    ("nav_msgs", "GridCells MapMetaData OccupancyGrid Odometry Path"),
    (
        "sensor_msgs",
        "BatteryState CameraInfo ChannelFloat32 CompressedImage FluidPressure Illuminance Image \
         Imu JointState Joy JoyFeedback JoyFeedbackArray LaserEcho LaserScan MagneticField \
         MultiDOFJointState MultiEchoLaserScan NavSatFix NavSatStatus PointCloud PointCloud2 \
         PointField Range RegionOfInterest RelativeHumidity Temperature TimeReference",
    ),
];

/// A type's name as ROS 1 writes it. It takes `pkg/Type`, `pkg/msg/Type` and `pkg.Type`.
pub fn ros_name(name: &str) -> String {
    let name = name.trim().replace("/msg/", "/");
    match name.rsplit_once('.').filter(|_| !name.contains('/')) {
        Some((package, message)) => format!("{package}/{message}"),
        None => name,
    }
}

/// The definition of a port's type.
pub fn descriptor_of(message_type: &MessageType) -> Option<MessageDescriptor> {
    DescriptorPool::decode(&*message_type.descriptor).ok()?.get_message_by_name(&message_type.name)
}

/// Types that were generated together share a descriptor, which is read once.
pub(crate) fn generated<T: Typed>() -> MessageDescriptor {
    static POOLS: Mutex<BTreeMap<&[u8], DescriptorPool>> = Mutex::new(BTreeMap::new());
    let read = || DescriptorPool::decode(T::DESCRIPTOR).expect("a generated descriptor is valid");
    let mut pools = POOLS.lock().unwrap_or_else(PoisonError::into_inner);
    let pool = pools.entry(T::DESCRIPTOR).or_insert_with(read);
    pool.get_message_by_name(T::NAME).expect("a type is in its own descriptor")
}

/// The ROS name of a generated type. This also reads its definition, which takes a while the first
/// time: call it from `Plugin::new`, and later conversions do not hold the loop.
pub fn rostype<T: Typed>() -> String {
    ros_name(generated::<T>().full_name())
}

/// The types that values may have.
#[derive(Clone, Debug)]
pub struct Types {
    /// By ROS name. A value of a type without a definition need only be a JSON object.
    known: BTreeMap<String, Option<MessageDescriptor>>,
    /// Packages all of whose types are allowed, each with its slash.
    open: Vec<String>,
}

impl Types {
    /// The shared and the stock ROS types, and those that `unchecked` names as `pkg/Type` or
    /// `pkg/*`.
    pub fn new(unchecked: &[String]) -> Self {
        let mut types = Self { known: BTreeMap::new(), open: Vec::new() };
        for (package, names) in STOCK {
            types.known.extend(names.split(' ').map(|name| (format!("{package}/{name}"), None)));
        }
        for name in unchecked.iter().map(|name| ros_name(name)) {
            match name.strip_suffix('*') {
                Some(package) => types.open.push(package.to_owned()),
                None => drop(types.known.insert(name, None)),
            }
        }
        types.learn(&generated::<std_msgs::Empty>());
        types
    }

    /// Whether `name` is in one of the common ROS packages, all of whose types are known.
    pub fn is_stock_package(name: &str) -> bool {
        STOCK.iter().any(|(package, _)| ros_name(name).split('/').next() == Some(package))
    }

    /// Looks `name` up in the table. Returns whether values may now have that type.
    pub fn find(&mut self, setup: &mut Setup, name: &str) -> bool {
        let name = ros_name(name);
        if !matches!(self.known.get(&name), Some(Some(_)))
            && let Some(found) = setup.find_type(&name.replace('/', "."))
            && let Some(descriptor) = descriptor_of(&found)
        {
            self.learn(&descriptor);
        }
        self.definition(&name).is_ok()
    }

    /// The definition of the type `name`, if it has one. An error if there is no such type.
    pub fn definition(&self, name: &str) -> Result<Option<&MessageDescriptor>, String> {
        let name = ros_name(name);
        match self.known.get(&name) {
            Some(definition) => Ok(definition.as_ref()),
            None if self.open.iter().any(|package| name.starts_with(package)) => Ok(None),
            None => {
                let near = nearest(&name, self.known.keys().map(String::as_str));
                let near = near.map(|near| format!("did you mean `{near}`? If not, "));
                let (near, name) = (near.unwrap_or_default(), name.escape_debug());
                Err(format!(
                    "unknown type `{name}`; {near}define it or add it to `unchecked_types`"
                ))
            }
        }
    }

    /// Checks that `text` is a value of the type `name`.
    pub fn check(&self, name: &str, text: &str) -> Result<(), String> {
        match self.definition(name)? {
            Some(definition) => super::read(definition, text).map(drop),
            None if super::parse(text)?.is_object() => Ok(()),
            None => Err(format!("expected a {name} as an object")),
        }
    }

    /// Takes in a type and all that were defined with it.
    fn learn(&mut self, descriptor: &MessageDescriptor) {
        for message in descriptor.parent_pool().all_messages() {
            self.known.insert(ros_name(message.full_name()), Some(message));
        }
    }
}
