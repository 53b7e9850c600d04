% Saves the panel of ../samples.py, given as a CSV file, as MATLAB's users would: octave-cli write.m panel.csv
columns = textscan(fopen(argv(){1}), "%f %f %f %s %f", "Delimiter", ",", "HeaderLines", 1);
[bus, month, state, action, w] = columns{:};
beta = 0.95;
save("-v7", "vectors.mat", "bus", "month", "state", "action", "w", "beta");
data = struct("bus", bus, "month", month, "state", state, "action", {action}, "w", w);
moves = sparse([0.9 0.1; 0 1]);
pages = reshape(1:12, 2, 2, 3);
save("-v7", "struct.mat", "data", "moves", "pages");
rows = struct("bus", num2cell(bus), "month", num2cell(month), "state", num2cell(state), "action", action, "w", num2cell(w));
save("-v7", "records.mat", "rows");
panel = [bus, month, state, strcmp(action, "replace"), w];
save("-v6", "matrix.mat", "panel", "beta");
