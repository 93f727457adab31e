//! The store's tokens and audit log.

use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Store, StoreError, in_seconds, in_words};

const AUDIT_ENTRIES_KEPT: i64 = 100_000;

/// What a token may do.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Role {
    Admin,
    ReadOnly,
}

/// An API token, without its secret.
#[derive(Clone, Serialize, ToSchema)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub created: String,
    #[serde(skip)]
    pub digest: String,
}

/// One entry of the audit log: who did what, when and from where.
#[derive(Serialize, ToSchema)]
pub struct AuditEntry {
    pub time: String,
    /// The token's name.
    pub who: String,
    pub from: String,
    pub what: String,
    pub detail: String,
}

impl Store {
    pub async fn tokens(&self) -> Result<Vec<Token>, StoreError> {
        let query = "SELECT name, role, digest, created_at FROM api_token ORDER BY name";
        let rows: Vec<(String, String, String, i64)> =
            sqlx::query_as(query).fetch_all(&self.pool).await?;
        let token = |(name, role, digest, created): (String, String, String, i64)| Token {
            name,
            role: if role == "admin" { Role::Admin } else { Role::ReadOnly },
            created: in_words(created),
            digest,
        };
        Ok(rows.into_iter().map(token).collect())
    }

    pub async fn add_token(
        &self,
        name: &str,
        role: Role,
        digest: &str,
    ) -> Result<Token, StoreError> {
        let (now, query) = (
            in_seconds(SystemTime::now()),
            sqlx::query("INSERT INTO api_token VALUES ($1, $2, $3, $4)"),
        );
        query
            .bind(name)
            .bind(if role == Role::Admin { "admin" } else { "read-only" })
            .bind(digest)
            .bind(now)
            .execute(&self.pool)
            .await?;
        Ok(Token { name: name.to_owned(), role, created: in_words(now), digest: digest.to_owned() })
    }

    pub async fn remove_token(&self, name: &str) -> Result<(), StoreError> {
        sqlx::query("DELETE FROM api_token WHERE name = $1").bind(name).execute(&self.pool).await?;
        Ok(())
    }

    pub async fn audit(
        &self,
        who: &str,
        from: &str,
        what: &str,
        detail: &str,
    ) -> Result<(), StoreError> {
        let mut transaction = self.pool.begin().await?;
        let insert = "INSERT INTO audit_entry SELECT COALESCE(MAX(number), 0) + 1, $1, $2, $3, $4, $5 FROM audit_entry";
        sqlx::query(insert)
            .bind(in_seconds(SystemTime::now()))
            .bind(who)
            .bind(from)
            .bind(what)
            .bind(detail)
            .execute(&mut *transaction)
            .await?;
        let prune =
            "DELETE FROM audit_entry WHERE number <= (SELECT MAX(number) FROM audit_entry) - $1";
        sqlx::query(prune).bind(AUDIT_ENTRIES_KEPT).execute(&mut *transaction).await?;
        Ok(transaction.commit().await?)
    }

    /// The newest first.
    pub async fn audit_log(&self, count: u32) -> Result<Vec<AuditEntry>, StoreError> {
        let query = sqlx::query_as(
            "SELECT made_at, who, address, what, detail FROM audit_entry ORDER BY number DESC LIMIT $1",
        );
        let rows: Vec<(i64, String, String, String, String)> =
            query.bind(i64::from(count)).fetch_all(&self.pool).await?;
        Ok(rows
            .into_iter()
            .map(|(time, who, from, what, detail)| AuditEntry {
                time: in_words(time),
                who,
                from,
                what,
                detail,
            })
            .collect())
    }
}
