//! Builds the router and the OpenAPI document together, so that neither can lack what the other has.

use axum::Router;
use axum::handler::Handler;
use axum::http::{Method, StatusCode};
use axum::routing::{MethodFilter, on};
use serde_json::{Map, Value, json};
use utoipa::ToSchema;

use super::{Api, ErrorBody};
use crate::switch::Applied;

/// The API's routes and their OpenAPI description, filled in one request at a time.
#[derive(Default)]
pub struct Catalog {
    router: Router<Api>,
    paths: Map<String, Value>,
    schemas: Map<String, Value>,
}

/// The OpenAPI description of one method on one path, while it is being built.
pub struct Operation<'a> {
    described: &'a mut Value,
    schemas: &'a mut Map<String, Value>,
}

/// A reference to the type's schema, which is added with all that it uses.
fn schema_of<T: ToSchema>(schemas: &mut Map<String, Value>) -> Value {
    let mut found = vec![(T::name().into_owned(), T::schema())];
    T::schemas(&mut found);
    schemas.extend(found.into_iter().map(|(name, schema)| (name, json!(schema))));
    json!({ "$ref": format!("#/components/schemas/{}", T::name()) })
}

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}

fn parameter(name: &str, place: &str) -> Value {
    let kind = match name {
        "all" | "ended" | "events" | "data" | "secrets" | "dry_run" | "accept_images" => "boolean",
        "id" | "count" | "revision" | "tsih" => "integer",
        _ => "string",
    };
    json!({ "name": name, "in": place, "required": place == "path" || matches!(name, "initiator" | "isid"), "schema": { "type": kind } })
}

impl Catalog {
    pub fn add<T: 'static>(
        &mut self,
        method: Method,
        path: &str,
        handler: impl Handler<T, Api>,
        summary: &str,
    ) -> Operation<'_> {
        let filter = MethodFilter::try_from(method.clone()).expect("a standard method");
        self.router = std::mem::take(&mut self.router).route(path, on(filter, handler));
        let names = path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let error = json!({ "description": "An error", "content": content(schema_of::<ErrorBody>(&mut self.schemas)) });
        let described =
            &mut self.paths.entry(path).or_insert(json!({}))[method.as_str().to_lowercase()];
        *described = json!({
            "summary": summary,
            "parameters": names.map(|name| parameter(name, "path")).collect::<Vec<_>>(),
            "responses": { "200": { "description": "Records, in the format that was asked for" }, "default": error },
        });
        Operation { described, schemas: &mut self.schemas }
    }

    pub fn finish(self) -> (Router<Api>, Value) {
        let document = json!({
            "openapi": "3.1.0",
            "info": { "title": "iscsi-switch", "version": env!("CARGO_PKG_VERSION") },
            "servers": [{ "url": "/api/v1" }],
            "security": [{ "token": [] }],
            "paths": self.paths,
            "components": { "schemas": self.schemas, "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
        });
        (self.router, document)
    }
}

impl Operation<'_> {
    fn with_parameters(self, names: &[&str], place: &str) -> Self {
        if let Value::Array(parameters) = &mut self.described["parameters"] {
            parameters.extend(names.iter().map(|name| parameter(name, place)));
        }
        self
    }

    pub fn query(self, names: &[&str]) -> Self {
        self.with_parameters(names, "query")
    }

    pub fn takes<T: ToSchema>(self) -> Self {
        self.described["requestBody"] =
            json!({ "required": true, "content": content(schema_of::<T>(self.schemas)) });
        self
    }

    fn succeeds_with(self, status: StatusCode, schema: Value) {
        let error = self.described["responses"]["default"].take();
        self.described["responses"] = json!({ status.as_str(): { "description": "Done", "content": content(schema) }, "default": error });
    }

    pub fn answers<T: ToSchema>(self, status: StatusCode) {
        let schema = schema_of::<T>(self.schemas);
        self.succeeds_with(status, schema);
    }

    pub fn returns<T: ToSchema>(self) {
        self.answers::<T>(StatusCode::OK);
    }

    /// A list may give its entries more keys than they are stored with.
    pub fn lists<T: ToSchema>(self) {
        let mut items = json!(T::schema());
        schema_of::<T>(self.schemas);
        items.as_object_mut().and_then(|keys| keys.remove("additionalProperties"));
        self.succeeds_with(StatusCode::OK, json!({ "type": "array", "items": items }));
    }

    fn conditional(self) -> Self {
        self.query(&["dry_run"]).with_parameters(&["If-Match"], "header")
    }

    /// It changes the table.
    pub fn changes(self) {
        self.conditional().returns::<Applied>();
    }

    pub fn creates<T: ToSchema>(self) {
        self.conditional().takes::<T>().answers::<Applied>(StatusCode::CREATED);
    }
}
