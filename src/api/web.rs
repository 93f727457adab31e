//! The console's files, which are in the binary.

use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode, Uri};
use axum::response::IntoResponse;

use super::error::ApiError;

#[derive(rust_embed::Embed)]
#[folder = "web"]
struct Files;

pub async fn file(method: Method, uri: Uri) -> Result<impl IntoResponse, ApiError> {
    let path = Some(uri.path().trim_start_matches('/'))
        .filter(|path| !path.is_empty())
        .unwrap_or("index.html");
    let file = Files::get(path).filter(|_| matches!(method, Method::GET | Method::HEAD));
    let file = file.ok_or_else(|| {
        ApiError::new(StatusCode::NOT_FOUND, "there is no such page; the API is under /api/v1/")
    })?;
    Ok(([(CONTENT_TYPE, format!("{}; charset=utf-8", file.metadata.mimetype()))], file.data))
}
