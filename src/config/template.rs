//! Fills a preset's templates from the keys of a provider's table.

use std::collections::BTreeMap;

use super::{Cursor, format};
use crate::auth::identity::{ANY_TENANT, Kind};
use crate::base::net::HttpUrl;

pub(super) struct Template {
    pub kind: Kind,
    values: BTreeMap<&'static str, String>,
    key: Cursor,
}

impl Template {
    pub fn new(name: &str, kind: Kind, file: &format::Provider, key: &Cursor) -> Option<Self> {
        let preset = kind.preset();
        let written = [
            ("domain", &file.domain),
            ("app_id", &file.app_id),
            ("server_id", &file.server_id),
            ("project_id", &file.project_id),
            ("user_pool_id", &file.user_pool_id),
            ("tenant_id", &file.tenant_id),
            ("client_id", &file.client_id),
            ("url", &file.url),
            ("realm", &file.realm),
            ("aud_tag", &file.aud_tag),
            ("keys", &file.keys.as_ref().map(|_| "keys".to_owned())),
        ];
        let mut values = BTreeMap::from([("name", name.to_owned())]);
        values.extend(preset.defaults.iter().map(|(name, value)| (*name, (*value).to_owned())));
        let mut sound = true;
        for (name, value) in written.iter().filter_map(|(name, value)| Some((*name, value.as_ref()?.trim()))) {
            let value = match name {
                _ if !preset.keys.contains(&name) => {
                    let takes = if preset.keys.is_empty() { "issuer".to_owned() } else { preset.keys.join(" and ") };
                    Err(format!("is no key of kind {}, which takes {takes}", preset.name))
                }
                _ => preset_value(name, value).map_err(str::to_owned),
            };
            sound &= key.at(name).or_error(value).map(|value| values.insert(name, value)).is_some();
        }
        if let Some((region, _)) = values.get("user_pool_id").and_then(|id| id.split_once('_')) {
            values.insert("region", region.to_owned());
        }
        if file.tenants.is_some() {
            values.insert("tenant_id", ANY_TENANT.to_owned());
        }
        sound.then(|| Self { values, kind, key: key.clone() })
    }

    /// An issuer that is written out also stands in for a missing `domain`.
    pub fn set_issuer(&mut self, issuer: &str) {
        let issuer = issuer.trim_end_matches('/');
        self.values.insert("issuer", issuer.to_owned());
        self.values.entry("domain").or_insert_with(|| issuer.to_owned());
    }

    /// The key to blame for a URL that derives from the issuer.
    pub fn issuer_key(&self) -> Cursor {
        let address = self.kind.preset().keys.iter().find(|key| matches!(**key, "domain" | "url"));
        self.key.at(address.unwrap_or(&"issuer"))
    }

    /// Reports each key that `text` needs and the table lacks.
    pub fn fill(&self, text: &str) -> Option<String> {
        let mut parts = text.split(['{', '}']);
        let mut filled = Some(parts.next()?.to_owned());
        while let (Some(name), Some(after)) = (parts.next(), parts.next()) {
            let value = self.values.get(name);
            if value.is_none() && name != "region" && !self.key.at(name).has_error() {
                self.key.at(name).error(format!("is required for kind {}; add it", self.kind.preset().name));
            }
            filled = filled.zip(value).map(|(filled, value)| filled + value + after);
        }
        filled
    }
}

/// An address as people type it. Without a scheme it is https, or on loopback http.
pub fn with_scheme(address: &str) -> String {
    let address = address.trim();
    match HttpUrl::parse(&format!("http://{address}")) {
        _ if address.contains("://") => address.to_owned(),
        Ok(target) if crate::base::net::is_loopback(target.url()) => format!("http://{address}"),
        _ => format!("https://{address}"),
    }
}

/// One of the keys that a kind takes, as people paste it.
pub fn preset_value(key: &str, value: &str) -> Result<String, &'static str> {
    match key {
        "domain" => domain_origin(value),
        "url" if value.contains("/realms/") => Err("expected the part before /realms/; the rest goes in `realm`"),
        "url" => Ok(with_scheme(value).trim_end_matches('/').to_owned()),
        _ if value.is_empty() || value.contains(['/', '?', '#', ' ', '{']) => Err("expected an id alone"),
        "user_pool_id" if !value.contains('_') => Err(r#"expected an id like "us-east-1_AbC123""#),
        "tenant_id" if value.contains('.') || ["common", "organizations", "consumers"].contains(&value) => Err(
            "expected the tenant's GUID: no token has a domain or a shared name in its issuer, and several go in `tenants`",
        ),
        // Tokens spell a GUID in lower case.
        "tenant_id" | "client_id" if is_guid(value) => Ok(value.to_lowercase()),
        _ => Ok(value.to_owned()),
    }
}

pub fn is_guid(text: &str) -> bool {
    text.split('-').map(str::len).eq([8, 4, 4, 4, 12])
}

fn domain_origin(domain: &str) -> Result<String, &'static str> {
    const SHAPE: &str = r#"expected a host name alone, such as "acme.us.auth0.com", with no path"#;
    let target = HttpUrl::parse(with_scheme(domain).trim_end_matches('/')).map_err(|_| SHAPE)?;
    let url = target.url();
    (url.path() == "/" && url.query().is_none()).then(|| url.origin().ascii_serialization()).ok_or(SHAPE)
}
