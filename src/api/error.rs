//! The API's one error shape, and extractors that answer with it.

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::StoreError;
use crate::switch::ChangeError;
use crate::table::{self, Invalid};

const MAX_REFUSAL: usize = 4096;

/// The body of every error response.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ErrorBody {
    pub error: String,
    /// The key at fault, such as `route[2].via`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<String>,
}

/// A failed request: the HTTP status and the JSON body to answer with.
pub struct ApiError(StatusCode, ErrorBody);

impl ApiError {
    pub fn new(status: StatusCode, error: impl ToString) -> Self {
        Self(status, ErrorBody { error: error.to_string(), key: None })
    }
}

impl From<Invalid> for ApiError {
    fn from(invalid: Invalid) -> Self {
        let error = invalid.to_string();
        Self(
            StatusCode::BAD_REQUEST,
            ErrorBody { error, key: Some(invalid.key).filter(|key| !key.is_empty()) },
        )
    }
}

impl From<StoreError> for ApiError {
    fn from(error: StoreError) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
    }
}

impl From<ChangeError> for ApiError {
    fn from(error: ChangeError) -> Self {
        match error {
            ChangeError::Invalid(invalid) => invalid.into(),
            ChangeError::NotFound(_) => Self::new(StatusCode::NOT_FOUND, error),
            ChangeError::Conflict(_) => Self::new(StatusCode::CONFLICT, error),
            ChangeError::Stale(_) => Self::new(StatusCode::PRECONDITION_FAILED, error),
            ChangeError::Store(_) | ChangeError::OnlyShared(_) | ChangeError::Unconfirmed(_) => {
                Self::new(StatusCode::INTERNAL_SERVER_ERROR, error)
            }
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let challenge =
            (self.0 == StatusCode::UNAUTHORIZED).then_some([(WWW_AUTHENTICATE, "Bearer")]);
        (self.0, challenge, Json(self.1)).into_response()
    }
}

/// A JSON body.
pub struct Body<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> Result<Self, ApiError> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|e| ApiError::new(e.status(), e.body_text()))?;
        Ok(Self(table::from_json(&bytes)?))
    }
}

/// The query string.
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let query = axum::extract::Query::try_from_uri(&parts.uri);
        query.map(|query| Self(query.0)).map_err(|error| {
            let why = error.body_text().replace("Failed to deserialize query string: ", "");
            let named = why.split_once(": ").filter(|(key, _)| !key.contains(' '));
            named.map_or(Invalid::new("", &why), |(key, why)| Invalid::new(key, why)).into()
        })
    }
}

/// Rewrites the error responses that axum makes itself into the API's JSON shape.
pub async fn in_our_shape(response: Response) -> Response {
    let status = response.status();
    let is_json =
        response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !status.is_client_error() {
        return response;
    }
    let said = axum::body::to_bytes(response.into_body(), MAX_REFUSAL).await.unwrap_or_default();
    match status {
        StatusCode::METHOD_NOT_ALLOWED => {
            ApiError::new(status, "this path does not take that method")
        }
        _ => ApiError::new(status, String::from_utf8_lossy(&said)),
    }
    .into_response()
}
