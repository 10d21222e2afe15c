"""The benchmark's network in Brian2's C++ standalone mode. It runs in any Python that has Brian2.

Arguments: the parameters as JSON, the number of neurons, the duration and the step. Prints JSON: the
processor seconds of the run alone, without compilation, and the number of spikes.
"""

import json
import sys
import tempfile

EQUATIONS = """
dv/dt = (v*(v - alpha) - w + drive + g*s*(e_r - v))/ms + sigma*xi/sqrt(ms) : 1
dw/dt = (b*v - w)/(tau_w*ms) : 1
s : 1 (linked)
"""


def main() -> None:
    import brian2 as b2

    values, neurons, duration, step = map(json.loads, sys.argv[1:])
    values = {**values, "drive": values["I"], "kick": values["s_jump"] / neurons}
    with tempfile.TemporaryDirectory() as folder:
        b2.set_device("cpp_standalone", directory=folder)
        b2.defaultclock.dt = step * b2.ms
        synapse = b2.NeuronGroup(1, "ds/dt = -s/(tau_s*ms) : 1", method="euler")
        reset = "v = v_reset; w += w_jump"
        cells = b2.NeuronGroup(neurons, EQUATIONS, threshold="v >= v_peak", reset=reset, method="euler")
        cells.s = b2.linked_var(synapse, "s")
        cells.v = values["v_reset"]
        cells.run_regularly("v = v_reset + abs(v - v_reset)", when="before_thresholds")
        inputs = b2.Synapses(cells, synapse, on_pre="s_post += kick")
        inputs.connect()
        counter = b2.SpikeMonitor(cells, record=False)
        b2.Network(synapse, cells, inputs, counter).run(duration * b2.ms, namespace=values)
        print(json.dumps({"seconds": b2.device._last_run_time, "spikes": int(counter.num_spikes)}))


if __name__ == "__main__":
    main()
