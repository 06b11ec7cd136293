"""`[opcua]`, and the nodes that other sections name."""

from dilutio.core.settings import Field, Settings

NodeId = str


class Wired(Settings):
    """What ties a tag or the actuator to the plant."""

    node: NodeId | None = Field(default=None, description="Its OPC UA node.")


class OpcUa(Settings):
    """The connection to the plant."""

    endpoint: str = Field(description="The server's address.")
    security: str = Field(description="How the connection is protected.")
    clock: NodeId | None = Field(
        default=None, description="For a simulated plant: its time, in Unix seconds."
    )
    clock_ack: NodeId | None = Field(
        default=None, description="For a simulated plant: the time that was seen."
    )
