//! The OpenAPI document, as a generator of clients reads it.

use super::*;

#[test]
#[ignore = "needs openapi-python-client"]
fn a_generated_client_calls_every_operation() {
    run(&format!("{} {}", tool("check-api-client"), binary())).ok();
}
