# ruff: noqa: A004

from streampipe.operators.alerting.alert import alert as alert
from streampipe.operators.columns.derive import derive as derive
from streampipe.operators.columns.filter import filter as filter
from streampipe.operators.columns.map import map as map
from streampipe.operators.columns.parse import parse as parse
from streampipe.operators.lookups.lookup import lookup as lookup
from streampipe.operators.ordering.adversary import adversary as adversary
from streampipe.operators.ordering.reorder import reorder as reorder
from streampipe.operators.ordering.shuffle import shuffle as shuffle
from streampipe.operators.ordering.sort import sort as sort
from streampipe.operators.tracking.dns import dns as dns
from streampipe.operators.tracking.flows import flows as flows
from streampipe.operators.tracking.interarrival import interarrival as interarrival
from streampipe.operators.tracking.names import names as names
from streampipe.operators.tracking.netflow import netflow as netflow
from streampipe.operators.tracking.tcp_analysis import tcp_analysis as tcp_analysis
from streampipe.operators.tracking.tcp_rtt import tcp_rtt as tcp_rtt
from streampipe.operators.windows.aggregate import aggregate as aggregate
from streampipe.operators.windows.merge import merge as merge
