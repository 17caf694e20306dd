"""Each listener lets a plain aiokafka client in with the right credentials, and keeps it out without them."""

import asyncio
import socket
import ssl
import uuid
from contextlib import asynccontextmanager

import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.abc import AbstractTokenProvider
from aiokafka.conn import AIOKafkaConnection
from aiokafka.errors import KafkaConnectionError, KafkaError
from aiokafka.protocol.metadata import MetadataRequest

from tests.support.broker import HOST, missing
from tests.support.needs import lacking
from tests.support.secured_broker import KEY_PASSWORD, MECHANISMS, PASSWORD, USER, SecuredBroker, token


@pytest.fixture(scope="module")
def broker():
    if reason := missing():
        lacking(reason)
    with SecuredBroker() as broker:
        broker.create_topic("events")
        yield broker


class Tokens(AbstractTokenProvider):
    def __init__(self, lifetime):
        self.lifetime = lifetime

    async def token(self):
        return token(self.lifetime)


def tls(ca_file, *identity):
    context = ssl.create_default_context(cafile=ca_file)
    if identity:
        context.load_cert_chain(*identity)
    return {"security_protocol": "SSL", "ssl_context": context}


def sasl(mechanism, *, right=True, protocol="SASL_PLAINTEXT"):
    return {
        "security_protocol": protocol,
        "sasl_mechanism": mechanism,
        "sasl_plain_username": USER,
        "sasl_plain_password": PASSWORD if right else "wrong",
        "sasl_oauth_token_provider": Tokens(60 if right else -60),
    }


async def assert_round_trip(address, security):
    value, partition = uuid.uuid4().bytes, TopicPartition("events", 0)
    async with AIOKafkaProducer(bootstrap_servers=address, **security) as producer:
        written = await producer.send_and_wait("events", value)
    async with AIOKafkaConsumer(bootstrap_servers=address, **security) as consumer:
        consumer.assign([partition])
        consumer.seek(partition, written.offset)
        assert (await consumer.getone()).value == value


@asynccontextmanager
async def connected(address, security):
    connection = AIOKafkaConnection(HOST, int(address.partition(":")[2]), request_timeout_ms=10_000, **security)
    try:
        await connection.connect()
        yield connection
    finally:
        if connection._writer:
            connection._writer.transport.abort()
        connection.close()
        await asyncio.sleep(0)


async def metadata(address, security):
    async with connected(address, security) as connection:
        return await connection.send(MetadataRequest([]))


async def assert_refused(address, security):
    with pytest.raises((KafkaError, OSError)):
        await metadata(address, security)


async def test_tls_is_trusted_only_through_its_own_authority(broker):
    await assert_round_trip(broker.listeners["tls"], tls(broker.ca_file))
    await assert_refused(broker.listeners["tls"], tls(broker.stranger_ca_file))


async def test_mutual_tls_needs_the_client_certificate(broker):
    address = broker.listeners["mutual_tls"]
    await assert_round_trip(address, tls(broker.ca_file, broker.cert_file, broker.key_file))
    await assert_round_trip(address, tls(broker.ca_file, broker.cert_file, broker.encrypted_key_file, KEY_PASSWORD))
    await assert_refused(address, tls(broker.ca_file))
    await assert_refused(address, tls(broker.ca_file, broker.stranger_cert_file, broker.stranger_key_file))


@pytest.mark.parametrize("mechanism", MECHANISMS)
async def test_each_sasl_mechanism_checks_its_secret(broker, mechanism):
    await assert_round_trip(broker.listeners["sasl"], sasl(mechanism))
    await assert_round_trip(broker.listeners["sasl_tls"], tls(broker.ca_file) | sasl(mechanism, protocol="SASL_SSL"))
    if mechanism == "OAUTHBEARER":
        # aiokafka takes the refusal of a token for a success. The broker then answers one request, with nothing.
        assert (await metadata(broker.listeners["sasl"], sasl(mechanism, right=False))).brokers == []
    else:
        await assert_refused(broker.listeners["sasl"], sasl(mechanism, right=False))


async def test_a_short_session_ends_its_connection(broker):
    async with connected(broker.listeners["short_sessions"], sasl("PLAIN")) as connection:
        await asyncio.sleep(broker.SESSION_SECONDS + 0.2)
        with pytest.raises(KafkaConnectionError):
            await connection.send(MetadataRequest([]))


async def test_the_unreachable_listener_advertises_a_closed_port(broker):
    [(_, host, port, *_)] = (await metadata(broker.listeners["unreachable"], {})).brokers
    assert f"{host}:{port}" == broker.closed_address
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((host, port))
