//! How the services inside an appliance's process call its control core.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::output::failed;
use crate::api::{Call, CallError};

pub trait Control: Fn(Call) -> Result<Value, CallError> + Clone + Send + 'static {
    fn ask<T: DeserializeOwned>(&self, call: Call) -> Result<T, CallError> {
        serde_json::from_value(self(call)?).map_err(failed("cannot read the control core's answer"))
    }
}

impl<F: Fn(Call) -> Result<Value, CallError> + Clone + Send + 'static> Control for F {}
