//! The small value types of the config file.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::auth::rate::Rate;

/// Claim names, each with the value or values that it must equal or contain.
pub type Claims = serde_json::Map<String, Value>;
pub type Headers = BTreeMap<String, SecretSource>;

#[derive(Deserialize)]
#[serde(try_from = "Value")]
pub enum SecretSource {
    Literal(String),
    Env(String),
    File(PathBuf),
}

impl TryFrom<Value> for SecretSource {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let only = |key: &str| value.as_object().filter(|table| table.len() == 1)?.get(key)?.as_str();
        let literal = match &value {
            Value::String(text) => Some(text.clone()),
            Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
            _ => None,
        };
        (literal.map(Self::Literal))
            .or_else(|| only("env").map(|name| Self::Env(name.into())))
            .or_else(|| only("file").map(|path| Self::File(path.into())))
            .ok_or(r#"a secret is written "literal", { env = "NAME" } or { file = "path" }"#)
    }
}

impl JsonSchema for SecretSource {
    fn schema_name() -> Cow<'static, str> {
        "Secret".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        let from = |key: &str| {
            json_schema!({
                "type": "object",
                "properties": { key: { "type": "string" } },
                "required": [key],
                "additionalProperties": false,
            })
        };
        json_schema!({ "anyOf": [{ "type": "string" }, from("env"), from("file")] })
    }
}

/// A duration such as "30s", "5m" or "1h 30m".
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl TryFrom<String> for Span {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const YEAR: Duration = Duration::from_secs(366 * 24 * 3600);
        let span = humantime::parse_duration(text.trim()).ok().filter(|span| *span <= YEAR);
        span.map(Self).ok_or(r#"expected a duration with its unit, such as "30s" or "5m", of at most a year"#)
    }
}

/// A size such as "512KiB" or "4MiB".
#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(extend("type" = ["string", "integer"]))]
pub struct Size(pub usize);

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim().to_ascii_lowercase();
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let unit = match text[number.len()..].trim_end_matches('b') {
            "" => 1.0,
            "k" => 1e3,
            "m" => 1e6,
            "g" => 1e9,
            "ki" => 1024.0,
            "mi" => 1024.0_f64.powi(2),
            "gi" => 1024.0_f64.powi(3),
            _ => f64::NAN,
        };
        let bytes = number.trim().parse::<f64>().map(|number| number * unit).ok();
        let bytes = bytes.filter(|bytes| (1.0..=f64::from(1 << 30)).contains(bytes));
        bytes.map(|bytes| Self(bytes as usize)).ok_or(r#"expected a size such as "512KiB" or "4MiB", of at most 1GiB"#)
    }
}

/// An address and a port, such as "127.0.0.1:8080".
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Listen(pub SocketAddr);

impl Default for Listen {
    fn default() -> Self {
        Self((Ipv4Addr::LOCALHOST, 8080).into())
    }
}

impl TryFrom<String> for Listen {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.trim().replacen("localhost:", "127.0.0.1:", 1).parse();
        address
            .map(Self)
            .map_err(|_| r#"expected an IP address and a port, such as "127.0.0.1:8080" or "0.0.0.0:8080""#)
    }
}

/// A CIDR range such as "10.0.0.0/8", or one address.
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Network(#[schemars(with = "String")] pub IpNet);

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let network = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| r#"expected a CIDR range such as "10.0.0.0/8", or one address"#)
    }
}

/// A date such as "2030-01-31", or an RFC 3339 time in UTC.
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub struct Moment(pub u64);

impl TryFrom<String> for Moment {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = if text.len() == "2030-01-31".len() { text + "T00:00:00Z" } else { text };
        let time = humantime::parse_rfc3339_weak(&text).ok();
        let since = time.and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        since.map(|since| Self(since.as_secs())).ok_or(r#"expected "2030-01-31" or "2030-01-31T12:00:00Z", in UTC"#)
    }
}

impl TryFrom<String> for Rate {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let parse = |(calls, per): (&str, &str)| {
            let one = if per.trim().starts_with(|c: char| c.is_ascii_digit()) { "" } else { "1" };
            let Span(per) = format!("{one}{}", per.trim().to_lowercase()).try_into().ok()?;
            Some(Self { calls: calls.trim().parse().ok().filter(|calls| *calls > 0)?, per }).filter(|_| !per.is_zero())
        };
        text.split_once('/').and_then(parse).ok_or(r#"expected a rate above zero, such as "60/min" or "10/s""#)
    }
}
