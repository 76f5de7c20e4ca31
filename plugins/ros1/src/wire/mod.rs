//! The bytes of ROS 1's three protocols. No I/O.

pub mod http;
pub mod tcpros;
pub mod transforms;
pub mod xmlrpc;
