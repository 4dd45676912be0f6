//! The start-up message, and each way of giving a password.

use cottle_wire::ScramClient;
use md5::{Digest, Md5};
use pgwire::messages::PgWireBackendMessage as Received;
use pgwire::messages::startup::{Authentication, Password, SASLInitialResponse, SASLResponse, Startup};

use super::error::{Error, Report, Result};
use super::{Connection, c_string, password_file};

pub(super) fn unknown_method() -> Error {
    Error::connection("the server asks for a kind of authentication that the shell lacks")
}

impl Connection {
    /// Returns once the server has accepted the user.
    pub(super) fn log_in(&mut self) -> Result<()> {
        self.send(&self.startup_message()?)?;
        loop {
            let request = self.next_request()?;
            if request == Authentication::Ok {
                return Ok(());
            }
            self.answer(request)?;
        }
    }

    fn startup_message(&self) -> Result<Startup> {
        let target = &self.target;
        let parameters = [
            ("user", target.user.as_str()),
            ("database", target.database()),
            ("application_name", &target.application),
            ("client_encoding", "UTF8"),
            ("options", &target.options),
        ];
        let mut message = Startup::new();
        for (name, value) in parameters.into_iter().filter(|(_, value)| !value.is_empty()) {
            message.parameters.insert(name.into(), c_string(value)?);
        }
        Ok(message)
    }

    fn next_request(&mut self) -> Result<Authentication> {
        match self.receive()? {
            Received::Authentication(request) => Ok(request),
            Received::ErrorResponse(error) => Err(Error::Fatal(Report::new(error.fields, ""))),
            _ => Err(unknown_method()),
        }
    }

    fn answer(&mut self, request: Authentication) -> Result<()> {
        let password = match request {
            Authentication::CleartextPassword => c_string(&self.password()?)?,
            Authentication::MD5Password(salt) => {
                let stored = md5_in_hex(self.password()?.as_bytes(), self.target.user.as_bytes());
                format!("md5{}", md5_in_hex(stored.as_bytes(), &salt))
            }
            Authentication::SASL(_) => return self.exchange_scram(),
            _ => return Err(unknown_method()),
        };
        self.send(&Password::new(password))
    }

    /// A server that accepts the user before it has proved itself is refused.
    fn exchange_scram(&mut self) -> Result<()> {
        let refused = |error: cottle_types::Error| Error::connection(&error.message);
        let password = self.password()?;
        let client = ScramClient::begin().map_err(refused)?;
        self.send(&SASLInitialResponse::new(ScramClient::MECHANISM.into(), Some(client.greeting().into())))?;
        let Authentication::SASLContinue(challenge) = self.next_request()? else { return Err(unknown_method()) };
        let proof = client.answer(&challenge, &password).map_err(refused)?;
        self.send(&SASLResponse::new(proof.message.clone().into()))?;
        let Authentication::SASLFinal(outcome) = self.next_request()? else { return Err(unknown_method()) };
        proof.verify(&outcome).map_err(refused)
    }

    /// The target's, or else the password file's, or else the handler's, which the target then keeps.
    fn password(&mut self) -> Result<String> {
        if let Some(known) = self.target.password.clone().or_else(|| password_file::password(&self.target)) {
            return Ok(known);
        }
        self.target.password = self.handler.ask_password(&self.target.user).map_err(Error::connection)?;
        let missing = || Error::connection("the server wants a password: give it in the URL, PGPASSWORD or ~/.pgpass");
        self.target.password.clone().ok_or_else(missing)
    }
}

fn md5_in_hex(first: &[u8], second: &[u8]) -> String {
    format!("{:032x}", u128::from_be_bytes(Md5::new().chain_update(first).chain_update(second).finalize().into()))
}
