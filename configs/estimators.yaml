# One quantile by every method, behind an adversary that hides the packets nearest to it.
sources:
  wire: {type: traffic, packets: 500000, seed: 1}
operators:
  tampered: {type: adversary, input: wire, t: 100, strategy: nearest, field: src_port, target: 53941}
  compared:
    type: aggregate
    input: tampered
    metrics:
      order: {type: order, field: src_port}
      focused: {type: quantiles, field: src_port, q: 0.75}
      greenwald_khanna: {type: quantiles, field: src_port, q: 0.75, method: greenwald_khanna}
      random_order: {type: quantiles, field: src_port, q: 0.75, method: random_order, t: 100}
      munro_paterson: {type: quantiles, field: src_port, q: 0.75, method: munro_paterson}
      sampling: {type: quantiles, field: src_port, q: 0.75, method: sampling}
sinks:
  out: {type: jsonl, input: compared, path: "-"}
