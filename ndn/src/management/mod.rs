//! NFD's management protocol: the commands that applications send, and the datasets that they read.

mod command;
pub mod dataset;

pub use command::{ControlParameters, Request, response, status};
