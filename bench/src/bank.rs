//! pgbench's two scripts, prepared, as [`Client`]s on the tables that pgbench loaded.

use tokio_postgres::Statement;

use crate::Result;
use crate::clients::Client;
use crate::pgbench::SCALE;
use crate::server::Server;

const BRANCHES: i32 = SCALE as i32;
const TELLERS: i32 = 10 * BRANCHES;
const ACCOUNTS: i32 = 100_000 * BRANCHES;

pub struct SelectOnly {
    client: tokio_postgres::Client,
    balance: Statement,
}

impl Client for SelectOnly {
    async fn connect(server: &Server, _: i32) -> Result<Self> {
        let client = server.connect().await?;
        Ok(Self { balance: client.prepare("select abalance from pgbench_accounts where aid = $1").await?, client })
    }

    async fn transact(&mut self) -> Result {
        Ok(self.client.query_one(&self.balance, &[&fastrand::i32(1..=ACCOUNTS)]).await.map(drop)?)
    }
}

pub struct DebitCredit {
    reader: SelectOnly,
    account: Statement,
    teller: Statement,
    branch: Statement,
    history: Statement,
}

impl Client for DebitCredit {
    async fn connect(server: &Server, number: i32) -> Result<Self> {
        let reader = SelectOnly::connect(server, number).await?;
        let prepare = async |sql: &str| reader.client.prepare(sql).await;
        Ok(Self {
            account: prepare("update pgbench_accounts set abalance = abalance + $1 where aid = $2").await?,
            teller: prepare("update pgbench_tellers set tbalance = tbalance + $1 where tid = $2").await?,
            branch: prepare("update pgbench_branches set bbalance = bbalance + $1 where bid = $2").await?,
            history: prepare("insert into pgbench_history values ($1, $2, $3, $4, current_timestamp)").await?,
            reader,
        })
    }

    async fn transact(&mut self) -> Result {
        let [account, teller, branch] = [ACCOUNTS, TELLERS, BRANCHES].map(|count| fastrand::i32(1..=count));
        let (client, delta) = (&self.reader.client, fastrand::i32(-5000..=5000));
        client.batch_execute("begin").await?;
        client.execute(&self.account, &[&delta, &account]).await?;
        client.query_one(&self.reader.balance, &[&account]).await?;
        client.execute(&self.teller, &[&delta, &teller]).await?;
        client.execute(&self.branch, &[&delta, &branch]).await?;
        client.execute(&self.history, &[&teller, &branch, &account, &delta]).await?;
        Ok(client.batch_execute("commit").await?)
    }
}
