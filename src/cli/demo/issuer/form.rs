//! The parameters of a query or of a form.

use std::collections::HashMap;

use super::refusal::Refusal;

pub struct Form(HashMap<String, String>);

impl Form {
    /// An empty parameter counts as absent, and none may come twice (RFC 6749, section 3.1).
    pub fn parse(encoded: &[u8]) -> Result<Self, Refusal> {
        let mut parameters = HashMap::new();
        for (name, value) in url::form_urlencoded::parse(encoded).into_owned() {
            if !value.is_empty() && parameters.insert(name, value).is_some() {
                return Err(Refusal::invalid_request("a parameter is given twice"));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn require(&self, name: &str) -> Result<&str, Refusal> {
        self.get(name).ok_or_else(|| Refusal::invalid_request(format!("{name} is required")))
    }
}
