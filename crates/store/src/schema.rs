//! Creates and upgrades the schema, and refuses one that this binary cannot use.

use sqlx::migrate::Migrator;
use sqlx::{AssertSqlSafe, Connection as _, Executor, Row};

use crate::db::{DbConnection, Tx, TxMode};
use crate::{Result, RolePrefix, Store, StoreError};

fn migrator(sqlite: bool) -> Migrator {
    let mut migrator = if sqlite {
        sqlx::migrate!("../../migrations/sqlite")
    } else {
        sqlx::migrate!("../../migrations/postgres")
    };
    // After a rollback the database has migrations that this binary lacks; schema_info decides.
    migrator.set_ignore_missing(true);
    // sqlx's lock belongs to the session, which a pooler may lend to someone else.
    migrator.set_locking(false);
    migrator
}

impl Store {
    /// Applies the migrations that the database lacks, all or none. Several processes may call it
    /// at once. With none to apply it only reads, so it needs no privilege then.
    pub async fn migrate(&self) -> Result<()> {
        match self.check_schema().await {
            Err(StoreError::NotMigrated(_) | StoreError::SchemaTooOld { .. }) => {}
            settled => return settled,
        }
        let migrator = migrator(self.url().is_sqlite());
        let failed = StoreError::Migration;
        let mut held = self.db.begin(TxMode::Migrate).await?;
        match &mut held.connection {
            DbConnection::Postgres(connection) => {
                let mut tx = connection.begin().await?;
                tx.execute("SELECT pg_advisory_xact_lock(hashtext('recant migrate'))")
                    .await?;
                migrator
                    .run_direct(None, &mut *tx, false)
                    .await
                    .map_err(failed)?;
                let prefix: Option<String> = tx
                    .fetch_one("SELECT role_prefix FROM schema_info")
                    .await?
                    .try_get(0)?;
                if let Some(prefix) = prefix.and_then(|prefix| prefix.parse::<RolePrefix>().ok()) {
                    tx.execute(AssertSqlSafe(prefix.script())).await?;
                }
                tx.commit().await?;
            }
            DbConnection::Sqlite(connection) => {
                let mut tx = connection.begin_with("BEGIN IMMEDIATE").await?;
                migrator
                    .run_direct(None, &mut *tx, false)
                    .await
                    .map_err(failed)?;
                tx.commit().await?;
            }
        }
        held.finish(()).await?;
        self.check_schema().await
    }

    /// Checks that the database is there and that this binary and its schema fit each other.
    pub async fn check_schema(&self) -> Result<()> {
        let mut tx = self.db.read().await?;
        let verdict = self.judge_schema(&mut tx).await?;
        tx.finish(verdict).await?
    }

    async fn judge_schema(&self, tx: &mut Tx<'_>) -> Result<Result<()>> {
        let exists = tx.dialect(
            "SELECT to_regclass('schema_info') IS NOT NULL",
            "SELECT EXISTS (SELECT 1 FROM sqlite_schema WHERE name = 'schema_info')",
        );
        if !tx.fetch_one(exists, &[]).await?.get::<bool>(0)? {
            return Ok(Err(StoreError::NotMigrated(self.url().to_string())));
        }
        let row = tx
            .fetch_one(
                "SELECT version, oldest_version, oldest_release FROM schema_info",
                &[],
            )
            .await?;
        let (found, oldest) = (row.get::<i64>(0)?, row.get::<i64>(1)?);
        let needed = migrator(self.url().is_sqlite())
            .iter()
            .map(|migration| migration.version)
            .max()
            .unwrap_or(0);
        Ok(if oldest > needed {
            Err(StoreError::SchemaTooNew {
                found,
                release: row.get(2)?,
            })
        } else if found < needed {
            Err(StoreError::SchemaTooOld { found, needed })
        } else {
            Ok(())
        })
    }
}
