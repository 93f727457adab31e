//! One suite for both databases.

#[path = "../../tests/suite/peers/postgres.rs"]
mod postgres;

use super::{Role, *};
use crate::table::file::parse;

async fn keeps_the_recent_revisions(store: &Store) {
    assert_eq!(store.latest().await.unwrap(), (0, Table::default()));
    let table =
        |n: i64| parse(format!("[[route]]\nname='zürich {n}'\nvia='a'").as_bytes()).unwrap();
    for revision in 1..=REVISIONS_KEPT + 1 {
        store.save(revision, "test", &table(revision)).await.unwrap();
    }
    assert_eq!(store.latest().await.unwrap(), (REVISIONS_KEPT + 1, table(REVISIONS_KEPT + 1)));
    assert_eq!(store.latest_revision().await.unwrap(), REVISIONS_KEPT + 1);
    assert_eq!(
        (store.revision(1).await.unwrap(), store.revision(2).await.unwrap()),
        (None, Some(table(2)))
    );
    assert_eq!(store.history().await.unwrap().last().unwrap().revision, 2);
    assert!(store.save(2, "stale", &table(0)).await.unwrap_err().is_conflict());
}

async fn keeps_tokens_and_the_audit_log(store: &Store) {
    for (name, role) in [("a", Role::Admin), ("b", Role::ReadOnly)] {
        store.add_token(name, role, name).await.unwrap();
        store.audit(name, "here", "'; --", "").await.unwrap();
    }
    store.remove_token("a").await.unwrap();
    let (tokens, log) = (store.tokens().await.unwrap(), store.audit_log(1).await.unwrap());
    assert_eq!((tokens.len(), tokens[0].role), (1, Role::ReadOnly));
    assert_eq!((log.len(), log[0].who.as_str(), log[0].what.as_str()), (1, "b", "'; --"));
}

async fn suite(open: impl AsyncFn() -> Result<Store, StoreError>) {
    let store = open().await.unwrap();
    keeps_the_recent_revisions(&store).await;
    keeps_tokens_and_the_audit_log(&store).await;
    let future = "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) \
                  SELECT 9999, 'future', success, checksum, 0 FROM _sqlx_migrations WHERE version = 1";
    sqlx::query(future).execute(&store.pool).await.unwrap();
    store.close().await;
    assert!(matches!(open().await, Err(StoreError::Newer)));
}

#[tokio::test]
async fn on_sqlite() {
    let dir = tempfile::Builder::new().prefix("a b?%41#ü").tempdir().unwrap();
    suite(async || Store::open(&dir.path().join("db")).await).await;
    assert!(dir.path().join("db").exists());
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn on_postgresql() {
    let server = postgres::Postgres::start();
    suite(async || Store::connect(&server.url).await).await;
}
