//! TLS 1.3 between members. Both ends present the raw public key that a secret gives, and so prove
//! that they know it. The client names the secret, and whom it means to reach, by ALPN.

use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureScheme,
};

use crate::keyring::{Credential, Keyring};
use crate::secret::Secret;

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but builds with a C compiler alone"
)]
static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));

/// What a connection is to reach. One that is diverted to another fails its handshake.
#[derive(Clone, Copy)]
pub enum Service<'a> {
    /// The members' port of the node with this `listen` address.
    Node(SocketAddr),
    /// The admin API of the member with this name.
    Admin(&'a str),
}

impl Service<'_> {
    fn protocol(self, secret: &Secret) -> Vec<u8> {
        let service = match self {
            // Without the scope, which is each machine's own.
            Self::Node(listen) => format!("node/{}", SocketAddr::new(listen.ip(), listen.port())),
            Self::Admin(name) => format!("admin/{name}"),
        };
        format!("hashroute/{}/{service}", secret.fingerprint).into()
    }
}

/// Whether a connection's first byte is that of a TLS handshake. No HTTP method starts with it.
pub fn starts_tls(first: u8) -> bool {
    first == u8::from(rustls::ContentType::Handshake)
}

impl Keyring {
    /// The settings of a connection to `service`, unless members are to connect in the clear. Any
    /// server name will do. The connection is made under [`Self::sends`].
    pub fn tls_client(&self, service: Service<'_>) -> Option<Arc<ClientConfig>> {
        let secret = self.sending_secret()?;
        let own = AlwaysResolvesClientRawPublicKeys::new(secret.tls_key.clone());
        let mut config = ClientConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Keys::new(service, std::slice::from_ref(secret)))
            .with_client_cert_resolver(Arc::new(own));
        config.alpn_protocols = vec![service.protocol(secret)];
        // A resumed connection would prove a ticket, which could outlive its secret.
        config.resumption = Resumption::disabled();
        Some(Arc::new(config))
    }

    /// The settings with which `service` accepts a connection, if there is any secret.
    pub fn tls_server(&self, service: Service<'_>) -> Option<Arc<ServerConfig>> {
        let keys = self
            .has_secret()
            .then(|| Keys::new(service, &self.secrets))?;
        let mut config = ServerConfig::builder_with_provider(PROVIDER.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(keys.clone())
            .with_cert_resolver(keys.clone());
        config.alpn_protocols = keys.0.iter().map(|key| key.0.clone()).collect();
        config.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Some(Arc::new(config))
    }

    /// What the other end of a finished handshake has proved. End the connection once the keyring
    /// in force no longer accepts that.
    pub fn proven_by(&self, connection: &CommonState) -> Option<Credential> {
        let presented = connection.peer_certificates()?;
        let secret = (self.secrets.iter()).find(|secret| secret.tls_key.cert == presented)?;
        Some(Credential::Secret(secret.fingerprint))
    }
}

/// The keys that the other end may present, each after its protocol.
#[derive(Debug)]
struct Keys(Vec<(Vec<u8>, Arc<CertifiedKey>)>);

type Verdict = Result<HandshakeSignatureValid, Error>;

impl Keys {
    fn new(service: Service<'_>, secrets: &[Secret]) -> Arc<Self> {
        let key = |secret| (service.protocol(secret), secret.tls_key.clone());
        Arc::new(Self(secrets.iter().map(key).collect()))
    }

    fn require(&self, presented: &CertificateDer<'_>) -> Result<(), Error> {
        let is_known = self.0.iter().any(|(_, key)| key.cert[0] == *presented);
        (is_known.then_some(())).ok_or(CertificateError::UnknownIssuer.into())
    }
}

/// The methods that the two verifiers have alike.
macro_rules! verify_raw_ed25519 {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Verdict {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Verdict {
            let algorithms = &PROVIDER.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(message, &key[..].into(), signature, algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Keys {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.require(key).map(|()| ServerCertVerified::assertion())
    }

    verify_raw_ed25519!();
}

impl ClientCertVerifier for Keys {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.require(key).map(|()| ClientCertVerified::assertion())
    }

    verify_raw_ed25519!();
}

impl ResolvesServerCert for Keys {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let wanted = hello.alpn()?.next()?;
        let (_, key) = self.0.iter().find(|(protocol, _)| protocol == wanted)?;
        Some(key.clone())
    }

    fn only_raw_public_keys(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use rustls::{ClientConnection, Connection, ServerConnection};

    use super::*;
    use crate::keyring::keyring;

    const N1: Service = Service::Admin("n1");

    /// What the server finds proven.
    fn shake(client: &Keyring, wanted: Service, server: &Keyring) -> Result<Credential, Error> {
        shake_with(client.tls_client(wanted).unwrap(), server)
    }

    fn shake_with(client: Arc<ClientConfig>, server: &Keyring) -> Result<Credential, Error> {
        let name = ServerName::try_from("127.0.0.1").unwrap();
        let mut ends: [Connection; 2] = [
            ClientConnection::new(client, name)?.into(),
            ServerConnection::new(server.tls_server(N1).unwrap())?.into(),
        ];
        for from in [0, 1, 0] {
            let mut flight = Vec::new();
            while ends[from].wants_write() {
                ends[from].write_tls(&mut flight).unwrap();
            }
            ends[1 - from].read_tls(&mut &flight[..]).unwrap();
            ends[1 - from].process_new_packets()?;
        }
        assert!(!ends.iter().any(|end| end.is_handshaking()));
        Ok(server.proven_by(&ends[1]).unwrap())
    }

    #[test]
    fn a_connection_is_made_under_the_clients_first_secret_and_to_its_service() {
        let client = keyring("ba");
        assert_eq!(shake(&client, N1, &keyring("ab")), Ok(client.sends()));
        assert!(shake(&client, N1, &keyring("a")).is_err());
        assert!(shake(&client, Service::Admin("n2"), &keyring("ab")).is_err());
    }

    #[test]
    fn what_is_public_of_a_secret_lets_neither_end_in() {
        let member = keyring("a");
        for shows_members_key in [false, true] {
            let mut impostor = keyring("x");
            let (own, real) = (&mut impostor.secrets[0], &member.secrets[0]);
            own.fingerprint = real.fingerprint;
            let shown = if shows_members_key { real } else { &*own };
            let key = CertifiedKey::new(shown.tls_key.cert.clone(), own.tls_key.key.clone());
            own.tls_key = key.into();
            let refusal = shake(&member, N1, &impostor);
            assert!(matches!(refusal, Err(Error::InvalidCertificate(_))));

            // It must take the member's key, to get as far as showing its own.
            let mut config = (*member.tls_client(N1).unwrap()).clone();
            let key = impostor.secrets[0].tls_key.clone();
            config.client_auth_cert_resolver =
                Arc::new(AlwaysResolvesClientRawPublicKeys::new(key));
            let refusal = shake_with(config.into(), &member);
            assert!(matches!(refusal, Err(Error::InvalidCertificate(_))));
        }
    }
}
