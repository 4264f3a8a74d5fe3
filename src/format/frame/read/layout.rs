//! The fields of each structure in each version.
//!
//! A file's own dictionary is no guide to them: in every version, some writer describes its structures wrongly.

use std::sync::{Arc, LazyLock};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Structure {
    FrSH,
    FrSE,
    FrameH,
    FrRawData,
    // Channels, in the order in which a repeated name is numbered.
    FrAdcData,
    FrProcData,
    FrSimData,
    FrSerData,
    FrVect,
    FrDetector,
    FrHistory,
    FrMsg,
    FrEvent,
    FrSimEvent,
    FrStatData,
    FrSummary,
    FrTable,
    FrEndOfFrame,
    FrToc,
    FrEndOfFile,
}

use Structure::*;

pub const CHANNELS: [Structure; 4] = [FrAdcData, FrProcData, FrSimData, FrSerData];

/// `name:TYPE[count]@versions`. `*X` points to an X. The checksum that ends a structure from version 8 on is implied.
const SPECIFICATION: [(Structure, &str, &str); 20] = [
    (FrSH, "FrSH", "name:STRING class:INT_2U comment:STRING"),
    (FrSE, "FrSE", "name:STRING class:STRING comment:STRING"),
    (
        FrameH,
        "FrameH",
        "name:STRING run:INT_4S frame:INT_4U dataQuality:INT_4U@46789 GTimeS:INT_4U GTimeN:INT_4U ULeapS:INT_2U@34678
         localTime:INT_4S@34 dt:REAL_8 type:*FrVect user:*FrVect detectSim:*FrDetector detectProc:*FrDetector
         history:*FrHistory rawData:*FrRawData procData:*FrProcData strain:*FrProcData@34 simData:*FrSimData
         event:*FrEvent simEvent:*FrSimEvent@46789 summaryData:*FrSummary auxData:*FrVect auxTable:*FrTable@46789",
    ),
    (
        FrRawData,
        "FrRawData",
        "name:STRING firstSer:*FrSerData firstAdc:*FrAdcData firstTable:*FrTable@46789 logMsg:*FrMsg more:*FrVect",
    ),
    (
        FrAdcData,
        "FrAdcData",
        "name:STRING comment:STRING channelGroup:INT_4U channelNumber:INT_4U nBits:INT_4U bias:REAL_4 slope:REAL_4
         units:STRING sampleRate:REAL_8 timeOffsetS:INT_4S@34 timeOffsetN:INT_4U@34 timeOffset:REAL_8@6789
         fShift:REAL_8 phase:REAL_4@6789 dataValid:INT_2U data:*FrVect aux:*FrVect next:*FrAdcData",
    ),
    (
        FrProcData,
        "FrProcData",
        "name:STRING comment:STRING sampleRate:REAL_8@34 timeOffsetS:INT_4U@34 timeOffsetN:INT_4U@34
         type:INT_2U@6789 subType:INT_2U@6789 timeOffset:REAL_8@6789 tRange:REAL_8@6789 fShift:REAL_8 phase:REAL_4@6789
         fRange:REAL_8@6789 BW:REAL_8@6789 nAuxParam:INT_2U@6789 auxParam:REAL_8[nAuxParam]@6789
         auxParamNames:STRING[nAuxParam]@6789 data:*FrVect aux:*FrVect table:*FrTable@46789 history:*FrHistory@6789
         next:*FrProcData",
    ),
    (
        FrSimData,
        "FrSimData",
        "name:STRING comment:STRING sampleRate:REAL_4@346 sampleRate:REAL_8@789 timeOffset:REAL_8@6789
         fShift:REAL_8@6789 phase:REAL_4@6789 data:*FrVect input:*FrVect table:*FrTable@46789 next:*FrSimData",
    ),
    (
        FrSerData,
        "FrSerData",
        "name:STRING timeSec:INT_4U timeNsec:INT_4U sampleRate:REAL_4@346 sampleRate:REAL_8@789 data:STRING
         serial:*FrVect table:*FrTable@46789 next:*FrSerData",
    ),
    (
        FrVect,
        "FrVect",
        "name:STRING compress:INT_2U type:INT_2U nData:INT_4U@34 nData:INT_8U@6789 nBytes:INT_4U@34 nBytes:INT_8U@6789
         data:CHAR[nBytes] nDim:INT_4U nx:INT_4U[nDim]@34 nx:INT_8U[nDim]@6789 dx:REAL_8[nDim]
         startX:REAL_8[nDim]@46789 unitX:STRING[nDim] unitY:STRING nDataValid:INT_8U@9
         dataValidCompScheme:INT_2U@9 dataValidCompBytes:INT_8U@9 dataValid:CHAR[dataValidCompBytes]@9
         next:*FrVect",
    ),
    (
        FrDetector,
        "FrDetector",
        "name:STRING longitudeD:INT_2S@34 longitudeM:INT_2S@34 longitudeS:REAL_4@34 latitudeD:INT_2S@34
         latitudeM:INT_2S@34 latitudeS:REAL_4@34 prefix:CHAR[2]@6789 longitude:REAL_8@6789 latitude:REAL_8@6789
         elevation:REAL_4 armXazimuth:REAL_4 armYazimuth:REAL_4 armLength:REAL_4@3 more:*FrVect@34
         moreTable:*FrTable@4 armXaltitude:REAL_4@6789 armYaltitude:REAL_4@6789 armXmidpoint:REAL_4@6789
         armYmidpoint:REAL_4@6789 localTime:INT_4S@678 dataQualityOffset:INT_2U@9 aux:*FrVect@6789 table:*FrTable@6789 next:*FrDetector@6789",
    ),
    (FrHistory, "FrHistory", "name:STRING time:INT_4U comment:STRING next:*FrHistory"),
    (FrMsg, "FrMsg", "alarm:STRING message:STRING severity:INT_4U GTimeS:INT_4U@6789 GTimeN:INT_4U@6789 next:*FrMsg"),
    (
        FrEvent,
        "FrEvent",
        "name:STRING comment:STRING inputs:STRING GTimeS:INT_4U GTimeN:INT_4U timeBefore:REAL_4@46789
         timeAfter:REAL_4@46789 eventStatus:INT_4U amplitude:REAL_4 probability:REAL_4 statistics:STRING
         nParam:INT_2U@6789 parameters:REAL_4[nParam]@6 parameters:REAL_8[nParam]@789
         parameterNames:STRING[nParam]@6789 data:*FrVect table:*FrTable@46789 next:*FrEvent",
    ),
    (
        FrSimEvent,
        "FrSimEvent",
        "name:STRING comment:STRING inputs:STRING GTimeS:INT_4U GTimeN:INT_4U timeBefore:REAL_4 timeAfter:REAL_4
         amplitude:REAL_4 nParam:INT_2U@6789 parameters:REAL_4[nParam]@6 parameters:REAL_8[nParam]@789
         parameterNames:STRING[nParam]@6789 data:*FrVect table:*FrTable next:*FrSimEvent",
    ),
    (
        FrStatData,
        "FrStatData",
        "name:STRING comment:STRING representation:STRING@46789 timeStart:INT_4U timeEnd:INT_4U version:INT_4U
         detector:*FrDetector data:*FrVect table:*FrTable@46789",
    ),
    (
        FrSummary,
        "FrSummary",
        "name:STRING comment:STRING test:STRING GTimeS:INT_4U@6789 GTimeN:INT_4U@6789 moments:*FrVect
         table:*FrTable@46789 next:*FrSummary",
    ),
    (
        FrTable,
        "FrTable",
        "name:STRING comment:STRING nColumn:INT_2U nRow:INT_4U columnName:STRING[nColumn] column:*FrVect next:*FrTable",
    ),
    (
        FrEndOfFrame,
        "FrEndOfFrame",
        "run:INT_4S frame:INT_4U chkType:INT_4U@67 chkSum:INT_4U@67 GTimeS:INT_4U@89 GTimeN:INT_4U@89",
    ),
    // Version 8 only, for the writer. toc.rs reads all versions in place.
    (
        FrToc,
        "FrTOC",
        "ULeapS:INT_2S nFrame:INT_4U dataQuality:INT_4U[nFrame] GTimeS:INT_4U[nFrame] GTimeN:INT_4U[nFrame]
         dt:REAL_8[nFrame] runs:INT_4S[nFrame] frame:INT_4U[nFrame] positionH:INT_8U[nFrame] nFirstADC:INT_8U[nFrame]
         nFirstSer:INT_8U[nFrame] nFirstTable:INT_8U[nFrame] nFirstMsg:INT_8U[nFrame] nSH:INT_4U SHid:INT_2U[nSH]
         SHname:STRING[nSH] nDetector:INT_4U nameDetector:STRING[nDetector] positionDetector:INT_8U[nDetector]
         nStatType:INT_4U nameStat:STRING[nStatType] detector:STRING[nStatType] nStatInstance:INT_4U[nStatType]
         nTotalStat:INT_4U tStart:INT_4U[nTotalStat] tEnd:INT_4U[nTotalStat] version:INT_4U[nTotalStat]
         positionStat:INT_8U[nTotalStat] nADC:INT_4U name:STRING[nADC] channelID:INT_4U[nADC] groupID:INT_4U[nADC]
         positionADC:INT_8U[nADC][nFrame] nProc:INT_4U nameProc:STRING[nProc] positionProc:INT_8U[nProc][nFrame]
         nSim:INT_4U nameSim:STRING[nSim] positionSim:INT_8U[nSim][nFrame] nSer:INT_4U nameSer:STRING[nSer]
         positionSer:INT_8U[nSer][nFrame] nSummary:INT_4U nameSum:STRING[nSummary] positionSum:INT_8U[nSummary][nFrame]
         nEventType:INT_4U nameEvent:STRING[nEventType] nEvent:INT_4U[nEventType] nTotalEvent:INT_4U
         GTimeSEvent:INT_4U[nTotalEvent] GTimeNEvent:INT_4U[nTotalEvent] amplitudeEvent:REAL_4[nTotalEvent]
         positionEvent:INT_8U[nTotalEvent] nSimEventType:INT_4U nameSimEvent:STRING[nSimEventType]
         nSimEvent:INT_4U[nSimEventType] nTotalSEvent:INT_4U GTimeSSim:INT_4U[nTotalSEvent]
         GTimeNSim:INT_4U[nTotalSEvent] amplitudeSimEvent:REAL_4[nTotalSEvent] positionSimEvent:INT_8U[nTotalSEvent]",
    ),
    (
        FrEndOfFile,
        "FrEndOfFile",
        "nFrames:INT_4U nBytes:INT_4U@34 nBytes:INT_8U@6789 chkType:INT_4U@3467 chkSum:INT_4U@3467 seekTOC:INT_4U@4
         seekTOC:INT_8U@6789 chkSumTOC:INT_4U@9 chkSumFrHeader:INT_4U@89 chkSum:INT_4U@89 chkSumFile:INT_4U@89",
    ),
];

impl Structure {
    pub fn name(self) -> &'static str {
        SPECIFICATION[self as usize].1
    }

    pub fn named(name: &str) -> Option<Self> {
        let name = if name == "FrTrigData" {
            "FrEvent"
        } else {
            name
        };
        SPECIFICATION
            .iter()
            .find(|(_, known, _)| *known == name)
            .map(|(structure, ..)| *structure)
    }

    /// A channel's "kind" in info.json.
    pub fn kind(self) -> &'static str {
        match self {
            FrAdcData => "adc",
            FrProcData => "proc",
            FrSimData => "sim",
            _ => "ser",
        }
    }

    /// The fields of the structure, for versions 3 to 9.
    pub fn layout(self, version: u8) -> FieldLayout {
        static LAYOUTS: LazyLock<Vec<Vec<FieldLayout>>> = LazyLock::new(|| {
            (3..=9)
                .map(|version| {
                    SPECIFICATION
                        .iter()
                        .map(|(s, ..)| s.specified(version, ""))
                        .collect()
                })
                .collect()
        });
        LAYOUTS[usize::from(version - 3)][self as usize].clone()
    }

    /// FrameL writes version 4 FrSerData with a REAL_8 rate where the specification has a REAL_4.
    pub fn layout_with_wide_rate(self, version: u8) -> FieldLayout {
        self.specified(version, "sampleRate")
    }

    fn specified(self, version: u8, widened: &str) -> FieldLayout {
        let checksum = (version >= 8 && self != FrEndOfFile).then_some("chkSum:INT_4U");
        let mut fields: Vec<Field> = Vec::new();
        for word in SPECIFICATION[self as usize]
            .2
            .split_whitespace()
            .chain(checksum)
        {
            let (word, versions) = word.split_once('@').unwrap_or((word, "346789"));
            let (name, class) = word.split_once(':').expect("the table is well formed");
            let class = match class.strip_prefix('*') {
                Some(target) => format!("PTR_STRUCT({target} *)"),
                None => if name == widened { "REAL_8" } else { class }.to_owned(),
            };
            if versions.contains(char::from(b'0' + version)) {
                fields.push(Field::new(name, &class, &fields).expect("the table is well formed"));
            }
        }
        fields.into()
    }
}

pub type FieldLayout = Arc<[Field]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldType {
    Char,
    Signed(u8),
    Unsigned(u8),
    Real(u8),
    String,
    Pointer,
}

#[derive(Clone, Copy, Debug)]
pub enum Count {
    Fixed(u64),
    /// The value of an earlier field.
    Field(usize),
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: Arc<str>,
    /// The type as an FrSE spells it.
    pub class: String,
    pub element: FieldType,
    /// The dimensions of the field. Empty for a scalar. Several counts multiply.
    pub counts: Vec<Count>,
}

impl Field {
    /// `None` if `class` is no known type, or is counted by a field that does not come earlier.
    fn new(name: &str, class: &str, earlier: &[Self]) -> Option<Self> {
        let mut parts = class.split('[');
        let element = match parts.next()?.trim() {
            "CHAR" | "CHAR_U" => FieldType::Char,
            "INT_2S" => FieldType::Signed(2),
            "INT_4S" => FieldType::Signed(4),
            "INT_8S" => FieldType::Signed(8),
            "INT_2U" => FieldType::Unsigned(2),
            "INT_4U" => FieldType::Unsigned(4),
            "INT_8U" => FieldType::Unsigned(8),
            "REAL_4" => FieldType::Real(4),
            "REAL_8" => FieldType::Real(8),
            "STRING" => FieldType::String,
            other => other
                .starts_with("PTR_STRUCT")
                .then_some(FieldType::Pointer)?,
        };
        let count = |part: &str| {
            let part = part.trim().strip_suffix(']')?;
            let field = || {
                earlier
                    .iter()
                    .rposition(|field| field.name.eq_ignore_ascii_case(part))
            };
            part.parse()
                .ok()
                .map(Count::Fixed)
                .or_else(|| field().map(Count::Field))
        };
        Some(Self {
            name: name.into(),
            class: class.into(),
            element,
            counts: parts.map(count).collect::<Option<_>>()?,
        })
    }
}
