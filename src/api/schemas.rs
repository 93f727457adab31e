//! Schemas of the answers that have no type of their own to derive one from.

use serde_json::{Value, json};
use utoipa::PartialSchema;
use utoipa::openapi::{RefOr, Schema};

use crate::rules::RuleState;
use crate::sinks::SinkState;
use crate::table::{Route, Rule, Sink};
use crate::trace::{FIELDS, Type};

macro_rules! schemas {
    ($($name:ident = $schema:expr;)*) => {$(
        pub struct $name;

        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                serde_json::from_value($schema).expect("a valid schema")
            }
        }

        impl utoipa::ToSchema for $name {}
    )*};
}

schemas! {
    ListedRoute = listed::<Route>(json!({}));
    ListedRule = listed::<Rule>(json!(RuleState::schema()));
    ListedSink = listed::<Sink>(json!(SinkState::schema()));
    Dismissed = object(json!({ "connections": { "type": "integer" } }));
    Record = record();
    RecordField = object(json!({
        "name": { "type": "string" },
        "type": { "type": "string" },
        "help": { "type": "string" },
        "values": { "type": "array", "items": { "type": "string" } },
        "bytes": {
            "description": "Its offset and length in the header",
            "type": ["array", "null"],
            "items": { "type": "integer" },
        },
    }));
    PortalAddresses = object(json!({
        "listen": { "type": "string" },
        "advertise": { "type": ["string", "null"] },
    }));
}

/// An object that always has all of these properties.
fn object(properties: Value) -> Value {
    let names: Vec<_> = properties.as_object().into_iter().flat_map(|all| all.keys()).collect();
    json!({ "type": "object", "required": names, "properties": properties })
}

/// A table entry as its list gives it, with the properties of `state` added.
fn listed<T: PartialSchema>(state: Value) -> Value {
    let mut entry = json!(T::schema());
    for (name, schema) in state["properties"].as_object().into_iter().flatten() {
        entry["properties"][name] = schema.clone();
    }
    entry["properties"]["stored"] =
        json!({ "type": "boolean", "description": "False if it comes from the command line" });
    entry.as_object_mut().and_then(|keys| keys.remove("additionalProperties"));
    entry
}

/// The field table does not say which fields are lists, so any number or text may be one.
fn record() -> Value {
    let one = |kind| json!({ "type": kind });
    let one_or_more =
        |kind| json!({ "oneOf": [one(kind), { "type": "array", "items": one(kind) }] });
    let mut properties = json!({});
    for field in FIELDS {
        properties[field.name] = match field.kind {
            Type::Flag => one("boolean"),
            Type::Duration => one("number"),
            Type::Time | Type::Severity | Type::Address => one("string"),
            Type::Number => one_or_more("integer"),
            Type::Text | Type::Word(_) => one_or_more("string"),
        };
        properties[field.name]["description"] = field.help.into();
    }
    properties["summary"] = one("string");
    properties["raw"] = one("string");
    json!({
        "description": "A PDU or an event. Only the `detailed` format has `summary` and `raw`.",
        "type": "object",
        "required": ["time", "kind"],
        "properties": properties,
    })
}
