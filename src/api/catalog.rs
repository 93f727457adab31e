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
#[must_use = "say what it answers"]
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

fn parameter(name: &str, place: &str, is_required: bool) -> Value {
    let schema = match name {
        "all" | "ended" | "brief" | "events" | "data" | "secrets" | "dry_run" | "accept_images" => {
            json!({ "type": "boolean" })
        }
        "id" | "count" | "revision" | "tsih" => json!({ "type": "integer" }),
        "format" => json!({ "type": "string", "examples": ["json", "detailed", "text", "pcapng"] }),
        _ => json!({ "type": "string" }),
    };
    json!({ "name": name, "in": place, "required": is_required, "schema": schema })
}

impl Catalog {
    pub fn add<T: 'static>(
        &mut self,
        method: Method,
        path: &str,
        operation_id: &str,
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
            "operationId": operation_id,
            "summary": summary,
            "parameters": names.map(|name| parameter(name, "path", true)).collect::<Vec<_>>(),
            "responses": { "default": error },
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
    fn with_parameters(self, names: &[&str], place: &str, are_required: bool) -> Self {
        if let Value::Array(parameters) = &mut self.described["parameters"] {
            parameters.extend(names.iter().map(|name| parameter(name, place, are_required)));
        }
        self
    }

    /// Query parameters that must be given.
    pub fn needs(self, names: &[&str]) -> Self {
        self.with_parameters(names, "query", true)
    }

    /// Query parameters that may be left out.
    pub fn query(self, names: &[&str]) -> Self {
        self.with_parameters(names, "query", false)
    }

    pub fn takes<T: ToSchema>(self) -> Self {
        self.described["requestBody"] =
            json!({ "required": true, "content": content(schema_of::<T>(self.schemas)) });
        self
    }

    fn succeeds_with(self, status: StatusCode, description: &str, content: Value) {
        self.described["responses"][status.as_str()] =
            json!({ "description": description, "content": content });
    }

    pub fn answers<T: ToSchema>(self, status: StatusCode) {
        let schema = schema_of::<T>(self.schemas);
        self.succeeds_with(status, "Done", content(schema));
    }

    pub fn returns<T: ToSchema>(self) {
        self.answers::<T>(StatusCode::OK);
    }

    pub fn lists<T: ToSchema>(self) {
        let list = json!({ "type": "array", "items": schema_of::<T>(self.schemas) });
        self.succeeds_with(StatusCode::OK, "Done", content(list));
    }

    pub fn gives_records(self) {
        let text = json!({ "schema": { "type": "string" } });
        let formats = json!({
            "application/x-ndjson": text,
            "text/plain": text,
            "application/x-pcapng": { "schema": { "type": "string", "format": "binary" } },
        });
        let description = "One `Record` a line for the formats `json`, which is the default, and \
                           `detailed`. Lines of words for `text`, and a capture for `pcapng`.";
        self.succeeds_with(StatusCode::OK, description, formats);
    }

    pub fn gives_events(self) {
        let stream = json!({ "text/event-stream": { "schema": { "type": "string" } } });
        let description = "The data of each event is a JSON array of `Record`.";
        self.succeeds_with(StatusCode::OK, description, stream);
    }

    fn conditional(self) -> Self {
        self.query(&["dry_run"]).with_parameters(&["If-Match"], "header", false)
    }

    /// It changes the table.
    pub fn changes(self) {
        self.conditional().returns::<Applied>();
    }

    pub fn creates<T: ToSchema>(self) {
        self.conditional().takes::<T>().answers::<Applied>(StatusCode::CREATED);
    }
}
